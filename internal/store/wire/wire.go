// Package wire defines the messages that a store node receives and sends.
package wire

import (
	"errors"
	"math"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/transport"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// The kinds of every message in the system. Some belong to messages that
// packages runtime and monitor define.
const (
	KindRequest transport.Kind = iota + 1
	KindReply
	KindSynced
	KindScan
	KindStatus
	KindAdmin
	KindWithdraw
	KindUndone
	KindDecision
	KindProgress
	KindJoin
	KindWelcome
	KindReport
	KindVerdict
	KindDismissal
	KindSubscription
	KindBatch
	KindPlanRequest
	KindListRollbacks
	KindPing
	KindPong
	KindDurable
	KindHangup
	KindMembership
	KindEnlist
	KindRemoveNode
	KindOffer
	KindRecall
	KindRecollection
	KindPublished
	KindDetour
	KindRecover
	KindBusy
	KindLook
	KindFeed
)

// A Request has a node apply some writes and then read some keys, as one step.
// Repeating it is harmless.
type Request struct {
	ID uint64
	// Epoch is that of a job's client, and zero for any other.
	Epoch Epoch
	// Membership is the version by which the nodes were chosen. A job's epoch has only one.
	Membership uint64
	// Tentative writes can be undone. One with a Base is conditional: its writer read that version of the
	// key, and asks to hear of any plain write since. See Reply.Unseen.
	Tentative []retrolog.Change
	Final     []retrolog.Change
	// Relay and Pass tell where the Final writes come from.
	Relay Relay
	Pass  uint64
	// Everywhere has the stamps of some of the sender's earlier plain writes, which every replica has on disk. The node need not offer those.
	Everywhere []hlc.Stamp
	Reads      []string
	// Bare asks for the versions with empty values. A deletion still shows as one.
	Bare bool
	// FinalOnly leaves out the writes that can still be undone.
	FinalOnly bool
	// Shows may ask for that too, but from a node that first makes sure that it leaves out no commit.
	Shows Showing
	// Whole says that no attempt's writes for this node are split between this request and another. Once they are on disk,
	// the node sends the coordinator a Durable with those attempts' stamps. It sends none if it objects to any of the writes.
	Whole bool
	// Awaited says that a caller is waiting for the tentative writes to commit, so that the node should sync soon.
	Awaited bool
	// Barrier asks for a Synced even without writes. It then says that all the earlier requests which arrived are on disk.
	Barrier bool
	// Reader, if set, asks for an Undone if another registration's version that is read is undone later.
	Reader hlc.Origin
	// Clock carries causality from node to node, while they are being monitored.
	Clock hlc.Vector
}

// Writes reports whether the request has writes, and so will be followed by a Synced.
func (r *Request) Writes() bool { return len(r.Tentative)+len(r.Final) > 0 }

// A Scan asks for the next page of a span's keys.
type Scan struct {
	ID         uint64
	Membership uint64 // as in Request
	Span       retrolog.Span
	// Limit, unless it is zero, is the most keys in a page. The reader may want no more than one.
	Limit int
	Shows Showing // as in Request
	// View is nil for the store as it stands.
	View *View
	// Listing is set by an attempt's scan.
	Listing *Listing
	// Pooling asks a node that is catching up to answer all the same, if it is intact. See Decision.Intact.
	Pooling bool
	// Bytes asks for a larger page than usual, as a far reader does.
	Bytes int
}

// MaxPageBytes is the most that a Scan may ask for.
const MaxPageBytes = 8 << 20

// A Listing asks for keys without their values, and without those deleted up to Since. Epoch is as in Request.
type Listing struct {
	Epoch Epoch
	Since hlc.Stamp
}

// A View is a past state: the snapshot kept under Name, or if that is empty, a Moment.
type View struct {
	Name   string
	Moment snapshot.Moment
}

// Committed returns the view that has the tasks up to horizon, and every plain write so far. No two are equal,
// so a node never answers one from what it has parked for another.
func Committed(horizon hlc.Stamp) *View {
	return &View{Moment: snapshot.Moment{At: hlc.Stamp{Time: math.MaxInt64, Origin: NewPlainOrigin()}, Horizon: horizon}}
}

// A Standing tells how a node or the coordinator stands.
type Standing struct {
	Extent retrolog.Extent
	// Mark is a node's own, or else the journal's, which the nodes may have yet to reach.
	Mark retrolog.Mark
	Kept []snapshot.Kept
	// Cohosted is as in a node's Memo.
	Cohosted uint64
	// Now is the coordinator's time of day.
	Now hlc.Time
	// Health answers a Status that asks for a checkup, and Loss a Recover.
	Health Health
	Loss   *Loss
	// Restores is the coordinator's count of the beginnings and ends of restores.
	Restores uint64
	Roster   Roster
	Plan     Plan
	// Membership is the coordinator's, once every node present has it.
	Membership *Membership
	Move       Move
	// Processes is the coordinator's count of them for each named job, in answer to a Status.
	Processes map[string]int
	// RoundTrips has the server's own to each node, negative where it has none.
	RoundTrips []time.Duration
	// Behind says that a node's data is not to be relied on just now.
	// OutOfTouch says that it has not heard lately that the coordinator counts on it.
	// Unattended says that the node is embedded, and has had no coordinator since it was opened.
	Behind, OutOfTouch, Unattended bool
}

// A Roster tells a job's clients which nodes to do without. Each is a set, a bit for a node.
type Roster struct {
	Version uint64
	// Absent nodes are sent nothing. Unread nodes, the absent among them, count towards no quorum.
	Absent, Unread uint64
}

// A Plan is one process's part in a job.
type Plan struct {
	Generation uint64
	// Rank is the process's number, and Own has those of its clients.
	Rank int
	Own  []int
	// Regions has the region of each client that is to get tasks. They come first, in order of region.
	Regions []int
	// Engines has the number of each engine's first client, in order.
	Engines []int
	// MayGather says that every process lets the tasks begin on the first engine.
	MayGather bool
	// Clients and Registrations count those of all the processes.
	Clients, Registrations int
	// Joined has each process's regions. If some are Missing, the job has not begun and the rest is void.
	Joined  [][]int
	Missing int
}

// A Ping asks a server for a Pong, at once. Sent is by a clock of the sender's own. Least is the round trip that
// earlier ones have shown, or negative.
type Ping struct {
	Sent, Least time.Duration
	Membership  uint64 // as in Request
}

// A Pong answers a Ping.
type Pong Ping

// A Hangup tells the coordinator that its connection to a client has closed. The net makes it up, and it crosses no wire.
type Hangup struct{}

// A Status asks for as much of a Standing as takes no disk.
type Status struct {
	ID uint64
	// Seal, if set, asks the coordinator to move the horizon up to there as soon as it can, even with no attempt to commit.
	Seal hlc.Stamp
	// Checkup asks it for its Health. It answers that at once, even while it is starting or its journal is stuck.
	Checkup bool
}

// A Reply answers any message that has an ID. Writes are visible by then, but may not be
// on disk.
type Reply struct {
	ID     uint64
	Values []retrolog.Versions // one for each key read
	Clock  hlc.Vector
	// Unseen has plain writes that are newer than what the conditional writes' writers read: at least
	// one, if there is any. A deletion whose tombstone is gone has the ReclaimedOrigin.
	Unseen []retrolog.Change
	// Unsure says that the node may have acknowledged such a write, and lost it with its disk.
	Unsure   bool
	Keys     []string // of a scan
	More     bool     // the scan has another page
	Standing *Standing
	History  []snapshot.Revision
	Stretch  *snapshot.Stretch // of a Missed
	Pass     uint64            // of an Offer; see Offered
	// These answer a Look or a Feed.
	Frontier hlc.Stamp
	Writes   []snapshot.Write
	// Rollbacks is a page of the coordinator's records, each in CBOR.
	Next      uint64 // the first rollback of the next page
	Rollbacks [][]byte
	// Pending says only that the answer is being worked on.
	Pending bool
	Refusal *Refusal
}

// Synced says that the writes of these requests are on disk, or were undone.
type Synced struct{ IDs []uint64 }

// Durable tells the coordinator that a node has a client's awaited attempts on disk, and no objection to them. By way of
// the client, the news would take up to a round trip longer.
type Durable struct {
	Client transport.Addr
	Stamps []hlc.Stamp
}

// An Offer asks a node which of some plain writes, given without their values, it lacks on disk. The reply has their Keys.
type Offer struct {
	ID     uint64
	Writes []retrolog.Change
}

// Withdraw undoes attempts that read an undone write, ahead of the rollback that
// is then certain to do so.
type Withdraw struct{ Stamps []hlc.Stamp }

// Undone tells a client that it has read writes that are now undone.
type Undone struct{ Stamps []hlc.Stamp }

// A Decision brings a node up to date with the coordinator.
type Decision struct {
	// Epoch is the coordinator's. A node ignores one that has been succeeded.
	Epoch Epoch
	// Now is the highest time that the coordinator has accepted.
	Now hlc.Time
	// If Incarnation is the node's, it may serve jobs from the epoch From on.
	Incarnation uint64
	From        Epoch
	CatchUp     *CatchUp
	Roster      Roster
	// Intact are the nodes that are catching up and have dropped nothing. If the nodes that serve are too few to copy
	// from, the intact nodes pool what they have.
	Intact uint64
	// Trust is for how long after this the node may take it that the coordinator still waits for it.
	Trust time.Duration
	// Copy, if not zero, numbers an order to copy the keys that the node gains.
	Copy uint64
	// The rest holds only for a node that has the memo with this serial, which comes along if it may not.
	Serial uint64
	Memo   *Memo
	// Awaited says that a caller is waiting for the answer.
	Awaited bool
	// Callers are the clients to send a Published.
	Callers []Caller
	// Published is the highest horizon that an offsite node has. Echo is the Clock of the node's last Progress.
	Published hlc.Stamp
	Echo      time.Duration

	// Undos are the rollbacks up to Mark.Rollback that the node may lack, in
	// order. The rest of the message holds only once it has all before them.
	Undos []Rollback
	Mark  retrolog.Mark
	// Decided: no write up to it will be undone, short of a crash.
	Decided hlc.Stamp
	// Keep is the latest periodic snapshot.
	Keep *snapshot.Kept
}

// A CatchUp has a node that may lack something carry on from Mark, and fetch the rest from its peers.
type CatchUp struct {
	Mark retrolog.Mark
	// Mend says that the node has missed no rollback, and only its log is in doubt. It keeps its tentative writes, and
	// reaches Mark as any node does.
	Mend bool
	// Forgot says that the node has lost something that it had acknowledged, so that only a full copy will do.
	Forgot bool
}

// A Rollback is what a node does to carry one out.
type Rollback struct {
	retrolog.Undo
	// Directory asks for a swap of the whole data directory, made from the snapshot kept
	// under Base if there is one.
	Directory bool   `json:",omitempty"`
	Base      string `json:",omitempty"`
}

// Progress answers a Decision, once its effect is on disk.
type Progress struct {
	// Incarnation is new each time that the node starts. Epoch and From are as it last heard.
	Incarnation uint64
	Epoch, From Epoch
	Now         time.Time
	// Incomplete: its disk is new, or was being caught up. Doubtful: its log's tail was damaged.
	Incomplete, Doubtful bool
	// Whole is the last horizon at which it had every commit, or zero if its disk is new.
	Whole hlc.Stamp
	Place Place
	// Entries counts those that its log has ever had on disk. Found is what it had on disk when it started.
	Entries uint64
	Found   Disk
	// CaughtUp is the Mark.Rollback of the last CatchUp that it finished.
	CaughtUp uint64
	// Copy is the last that it finished, and Copied is as in Move. Serial is its memo's.
	Copy, Serial uint64
	Copied       int64
	WindowBytes  int64
	// Tentative is what the horizon must get past: its last tentative write, and all that it had when it started. A replay
	// may have ended at one of those while there was no coordinator.
	Tentative hlc.Stamp
	// Wanted is what the horizon should get past for the sake of readers: its last write of any kind, or a stamp that one has named.
	Wanted hlc.Stamp
	// Clock is for how long the node had run.
	Clock time.Duration
	// Expired is the floor that it needs in order to reclaim something, or zero. Sealed is its memo's serial, once every replica
	// has the plain writes that it took before that memo, and it has dropped the keys that it has given up.
	Expired hlc.Stamp
	Sealed  uint64
	// Leaving says that it is about to stop, and trusts the coordinator no longer.
	Leaving bool

	Mark  retrolog.Mark
	Swaps []Swap
}

// A Disk tells how far a node's store had come.
type Disk struct {
	Entries uint64 // as in Progress
	Horizon hlc.Stamp
}

// Busy tells the coordinator that the node has a Decision, and that the Progress which answers it is waiting behind
// other work. Busy itself waits for neither the node's handler nor its disk.
type Busy struct{}

// A Swap is one node's account of one rollback.
type Swap struct {
	Rollback uint64
	Keys     int // of users
	Method   snapshot.Method
	// By the node's clock: the work began, the snapshot was built, it was on disk.
	Began, Built, Done time.Time
}

// A Refusal is an error that has crossed the network.
type Refusal struct {
	Cause Cause
	Text  string
}

// A Cause lets errors.Is see through a Refusal.
type Cause uint8

// Errors that must keep their identity across the network, and have no other home below it.
var (
	ErrBehind    = errors.New("the node is catching up, or is out of touch with the coordinator")
	ErrBroken    = errors.New("it has failed")
	ErrTooMuch   = errors.New("the values are too large for one reply")
	ErrJobExists = errors.New("the store already holds this job")
	ErrOtherJob  = errors.New("the job in the store has other input")
)

// causes are indexed by Cause. Of several, the last counts.
var causes = []error{nil, ErrBroken, hlc.ErrTooFarAhead, retrolog.ErrCorrupt, ErrInvalid, retrolog.ErrOutsideWindow, snapshot.ErrName, snapshot.ErrReadOnly, ErrBehind, ErrJobExists, ErrOtherJob, ErrTooMuch, ErrMoving, ErrTooOld, ErrStale, ErrDenied}

// Refuse wraps err for sending.
func Refuse(err error) *Refusal {
	r := &Refusal{Text: err.Error()}
	for i, cause := range causes[1:] {
		if errors.Is(err, cause) {
			r.Cause = Cause(i + 1)
		}
	}
	return r
}

func (r *Refusal) Error() string { return r.Text }

func (r *Refusal) Unwrap() error {
	if int(r.Cause) < len(causes) {
		return causes[r.Cause]
	}
	return nil
}

func (*Request) Kind() transport.Kind  { return KindRequest }
func (*Scan) Kind() transport.Kind     { return KindScan }
func (*Reply) Kind() transport.Kind    { return KindReply }
func (*Synced) Kind() transport.Kind   { return KindSynced }
func (*Durable) Kind() transport.Kind  { return KindDurable }
func (*Withdraw) Kind() transport.Kind { return KindWithdraw }
func (*Undone) Kind() transport.Kind   { return KindUndone }
func (*Decision) Kind() transport.Kind { return KindDecision }
func (*Progress) Kind() transport.Kind { return KindProgress }
func (*Busy) Kind() transport.Kind     { return KindBusy }
func (*Status) Kind() transport.Kind   { return KindStatus }
func (*Admin) Kind() transport.Kind    { return KindAdmin }
func (*Hangup) Kind() transport.Kind   { return KindHangup }
func (*Offer) Kind() transport.Kind    { return KindOffer }
func (*Ping) Kind() transport.Kind     { return KindPing }
func (*Pong) Kind() transport.Kind     { return KindPong }
