package rpc

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mulligan-kv/mulligan/internal/store/distance"
	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/internal/transport"
)

// A pipe is either end of a gRPC stream.
type pipe interface {
	Context() context.Context
	SendMsg(any) error
	RecvMsg(any) error
}

// A stream is a pipe to a peer that has said hello.
type stream struct {
	pipe
	peer    Peer
	address string        // where the peer says that it is, if it is a server
	wake    chan struct{} // there is something to send

	// These are set at a server, for a stream from a client. Only the reader uses lastLogged.
	caller      *caller
	credentials *Credentials
	lastLogged  deed

	pace *rate.Limiter // of frames

	mu        sync.Mutex
	queue     frame
	directory frame         // the latest, until it is sent; other streams share its bytes
	trip      time.Duration // the least that pings have told of late
}

func newStream(p pipe, peer Peer) *stream {
	return &stream{pipe: p, peer: peer, wake: make(chan struct{}, 1), pace: rate.NewLimiter(rate.Inf, framesAtOnce), trip: distance.Longest}
}

// A frame costs both ends more than the messages in it. So a busy stream to a far peer lets them gather, for a time
// that is small beside their journey. One that is not busy never waits, and nor does one to a near peer.
const (
	framesPerTrip = 16
	framesAtOnce  = 8
	farPeer       = 16 * time.Millisecond
)

// overhear sets the pace by the pings that pass, in either direction. They may come from several simulated regions.
func (s *stream) overhear(m transport.Message) {
	ping, ok := m.(*wire.Ping)
	if !ok || ping.Least < 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.trip = min(ping.Least, s.trip+s.trip/8+time.Millisecond, distance.Longest); s.trip < farPeer {
		s.pace.SetLimit(rate.Inf)
	} else {
		s.pace.SetLimit(rate.Every(s.trip / framesPerTrip))
	}
}

var errTooLarge = fmt.Errorf("%w: the answer has more than %d bytes; ask for less at a time", wire.ErrInvalid, maxMessage)

// enqueue adds e to the next frame, or drops it if that is full. It is false if no frame could hold e.
func (s *stream) enqueue(formats wire.Formats, e envelope) (fits bool) {
	s.overhear(e.msg)
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.queue
	if len(before) >= maxQueued {
		return true
	}
	s.queue = before.append(formats, e)
	if fits = len(s.queue)-len(before) <= maxMessage; !fits {
		s.queue = before
		if reply, ok := e.msg.(*wire.Reply); ok { // or its asker would keep asking
			s.queue = before.append(formats, envelope{e.from, e.to, &wire.Reply{ID: reply.ID, Refusal: wire.Refuse(errTooLarge)}})
		}
	}
	if len(before) == 0 {
		s.wakeWriter()
	}
	return fits
}

// sendDirectory has directory sent, in place of any earlier one that is still waiting.
func (s *stream) sendDirectory(directory frame) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.directory = directory
	s.wakeWriter()
}

func (s *stream) wakeWriter() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// write sends frames until the pipe fails, or ctx ends and the queue has been sent once more.
func (s *stream) write(ctx context.Context) error {
	var f, room, directory frame
	for last := false; !last; {
		select {
		case <-s.wake:
			time.Sleep(s.pace.Reserve().Delay())
			runtime.Gosched() // whoever is ready to run may have more for the same frame
		case <-ctx.Done():
			last = true
		}
		s.mu.Lock()
		f, s.queue = s.queue, f.emptied()
		far := s.trip >= farPeer
		directory, s.directory = s.directory, nil
		s.mu.Unlock()
		if err := s.checkCaller(); err != nil {
			return err
		}
		if directory != nil {
			if err := s.SendMsg(&directory); err != nil {
				return err
			}
		}
		if len(f) == 0 {
			continue
		}
		out := f
		if far { // where TCP takes a round trip to double what it sends
			out = f.pack(&room)
		}
		if err := s.SendMsg(&out); err != nil {
			return err
		}
	}
	return nil
}

// checkCaller returns an error once the caller's certificate has been revoked. No frame may then pass in either direction.
func (s *stream) checkCaller() error {
	if s.caller == nil {
		return nil
	}
	return s.credentials.checkNotRevoked(*s.caller)
}

// read delivers what comes on s, until the pipe fails or the peer sends something impossible.
func (n *Net) read(s *stream) error {
	var f, room frame
	ctx := s.Context()
	deliver := func(e envelope, size int) {
		s.overhear(e.msg)
		if s.caller == nil || n.permit(s, e) {
			n.deliver(ctx, s, e, size)
		}
	}
	for {
		if err := s.RecvMsg(&f); err != nil {
			return err
		}
		if err := s.checkCaller(); err != nil {
			return err
		}
		in, err := f.unpack(&room)
		switch {
		case err != nil:
		case len(in) > 0 && in[0] == directoryMark:
			err = n.readDirectory(s.peer, in)
		default:
			err = in.open(*n.formats.Load(), s.peer, n.cfg.Self, deliver)
		}
		if err != nil {
			n.cfg.Logger.Warn("closing a stream for a bad frame", "peer", s.peer.String(), "error", err)
			return status.Error(codes.InvalidArgument, err.Error())
		}
	}
}
