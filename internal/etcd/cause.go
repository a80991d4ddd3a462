package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const silence = "does not answer"

// describe returns a sentence on why a request to the member failed. A nil err stands for a request that is still unanswered.
func (m *member) describe(err error) string {
	var cause string
	switch code := status.Code(err); {
	case err == nil || errors.Is(err, context.DeadlineExceeded) || code == codes.DeadlineExceeded:
		cause = silence
	case errors.Is(err, rpctypes.ErrNoLeader):
		cause = "has no leader, so it cannot reach a majority of the members"
	case code == codes.Unavailable:
		detail := strings.TrimPrefix(status.Convert(err).Message(), "connection error: desc = ")
		detail = strings.TrimPrefix(strings.Trim(detail, `"`), "transport: Error while dialing: ")
		cause = "cannot be reached: " + detail
	default:
		cause = "answers with an error: " + err.Error()
	}
	return text.Printable(fmt.Sprintf("etcd member %s %s", m.address, cause))
}

// diagnose makes a TLS handshake with a member that gRPC cannot connect to, and returns what it finds wrong, or "".
// gRPC's own error often says no more than that the connection was closed. cfg is nil if the client uses plain text.
func diagnose(ctx context.Context, address string, cfg *tls.Config) string {
	dialer := tls.Dialer{Config: cfg}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err == nil {
		// In TLS 1.3 the server judges the client's certificate after the client's handshake has returned.
		reading, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
		defer cancel()
		context.AfterFunc(reading, func() { conn.Close() })
		_, err = conn.Read(make([]byte, 1))
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	netErr, isNetErr := errors.AsType[*net.OpError](err)
	alerted := isNetErr && netErr.Op == "remote error"
	handshook := conn != nil
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return silence
	case cfg == nil && (handshook || untrusted || alerted):
		return "wants TLS, but etcd_tls_dir is not set"
	case cfg == nil:
		return ""
	case untrusted:
		return text.Printable("has a TLS certificate that is not trusted: " + err.Error())
	case alerted:
		return "refuses the client's TLS certificate or settings: " + err.Error()
	case notTLS || !handshook && hungUp(err):
		return "does not take part in a TLS handshake, so it may serve plain text although etcd_tls_dir is set: " + err.Error()
	}
	return ""
}

func hungUp(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) }
