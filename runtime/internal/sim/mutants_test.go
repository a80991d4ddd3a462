package sim

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var mutate = flag.Bool("mutants", false, "build the simulation with each planted bug, and require that it fails")

// Each mutant replaces some text in one source file.
var mutants = []struct{ bug, file, text, with string }{
	{"skip the dependency closure", "monitor/fresh.go",
		"if m.Doomed(r.Version) {\n\t\t\tstale =", "if false {\n\t\t\tstale ="},
	{"commit before the replicas have synced", "runtime/internal/coordinator/clients.go",
		"held := m.synced", "held := m.bound"},
	{"forget an undo that overtakes its write", "snapshot/store.go",
		"if w.Tentative && s.ledger.refuses(c.Version.Stamp) {", "if false {"},
	{"leave open work standing after a crash", "runtime/internal/coordinator/coordinator.go",
		"if from.Busy {", "if false {"},
	{"let a node that was away serve without copying", "internal/store/internal/node/catchup.go",
		"return n.copyCovering(ctx, n.fabric.Replicas, n.replicates)", "return nil"},
	{"take a lock that a younger task holds", "runtime/internal/client/engine/locks.go",
		"case len(rivals) == 0:", "case !slices.ContainsFunc(rivals, func(r rival) bool { return r.age.Before(a.task.age) }):"},
	{"tell readers that all a returning node drops was undone", "internal/store/internal/node/catchup.go",
		"clear(n.readers)", ""},
	{"take a job that stopped short for done", "runtime/internal/coordinator/judge.go",
		"if d.done || d.short || !d.drained() {", "if d.done || !d.drained() {"},
	{"leave the horizon short of undone writes", "runtime/internal/coordinator/nodes.go",
		"c.tentative = hlc.Max(c.tentative, p.Tentative)", ""},
	{"trust a job's locks to keep other jobs out", "runtime/internal/client/engine/engine.go",
		"return c.Mode != Unchecked }", "return c.Mode != Unchecked && (c.Mode != Sequential || c.Monitored) }"},
	{"overwrite a plain write unseen", "runtime/internal/client/txn/finish.go",
		"tx.condition(report.Reads)", ""},
	{"leave before hearing the fate of open attempts", "runtime/internal/client/engine/engine.go",
		"return e.reg == nil || len(e.reg.Open()) == 0", "return true"},
	{"refill a node without its named snapshots", "internal/store/internal/node/catchup.go",
		"if n.inherit(ctx) != nil {", "if false {"},
	{"take a read of nothing on trust", "monitor/fresh.go",
		"if r.Version == last {", "if r.Version == last || r.Version.IsZero() {"},
	{"let a phantom through", "runtime/internal/coordinator/judge.go",
		"v = c.serial.CheckRanges(&a.Attempt, a.Scanned)", ""},
	{"let a transaction outlive the one before it in its session", "runtime/internal/client/sessions/session.go",
		"if s := w.session; s.next > 0 {", "if s := w.session; false {"},
	{"spare the decided readers of an expelled client", "runtime/internal/coordinator/expel.go",
		"c.serial.Recheck(&a.Attempt), ", ""},
	{"take a sum of open deltas on trust", "monitor/fold.go",
		"if serial != r.Fold || m.Doomed(r.Since) {", "if false {"},
	{"keep the tasks of a handover that is undone", "runtime/internal/client/jobs/move.go",
		"append(s.outbox, parcels...)", "append(s.outbox, parcels[min(1, len(parcels)):]...)"},
	{"commit a transaction on one node's word", "runtime/internal/coordinator/durable.go",
		"a.replicas&^d.onDisk[a.stamp]&^absent != 0", "a.replicas != 0 && d.onDisk[a.stamp] == 0"},
	{"tell a client of a commit that only the journal knows", "runtime/internal/coordinator/publish.go",
		"marks.Horizon = c.published", ""},
	{"read a node that gains keys before it has copied them", "runtime/internal/coordinator/membership.go",
		"case m.Copying && c.orderCopies() == 0:", "case m.Copying && c.gaining&c.state.Away == 0:"},
	{"write only to the old replicas while keys move", "internal/store/quorum/call.go",
		"also := s.ring.Also(key, s.n); also != 0", "also := s.ring.Also(key, s.n); false"},
	{"leave a plain write on the replicas that it reached", "internal/store/internal/node/reconcile.go",
		"if r.folder.readOnly || !slices.ContainsFunc(w.Changes, isPlain) {", "if true {"},
	{"act on a journal without asking the nodes", "runtime/internal/coordinator/recall.go",
		"awaited, err = r.confirm()", ""},
	{"take the word of the node on the journal's host", "runtime/internal/coordinator/publish.go",
		"nodes &^ cmp.Or(otherHost, otherRegion, nodes)", "nodes &^ cmp.Or(nodes, otherHost, otherRegion)"},
	{"let the read for a delta hide a phantom", "runtime/internal/client/txn/scan.go",
		"if f.Value != nil {", "if w := tx.findWrite(f.Key); f.Value != nil && (w < 0 || !tx.Writes[w].Version.Delta) {"},
	{"drop the write that keeps missing plain writes", "runtime/internal/client/engine/attempt.go",
		"return tx.Finish(", "tx.Writes = slices.DeleteFunc(tx.Writes, func(w retrolog.Change) bool {\n" +
			"return t.setbacks != nil && t.overwrote >= 3 && w.Key[0] == 'p' })\nreturn tx.Finish("},
	{"leave a job's predicates to the monitors of cuts", "runtime/internal/coordinator/judge.go",
		"v = a.Broken", ""},
	{"show the horizon of the hindmost node", "kv/span.go",
		"goal, sure := a.acknowledged(ctx, ring, poll)", "goal, sure := hlc.Stamp{}, true"},
	{"end a replay above the horizon", "kv/replay.go",
		"if !through.After(s.Horizon) || !attended && !open {", "if open || !open || attended {"},
	{"create a key without a check", "runtime/internal/client/txn/finish.go",
		"report.Reads = tx.appendCreations(report.Reads, undone)", ""},
	{"have a node with a torn log drop what is open", "runtime/internal/coordinator/nodes.go",
		"c.mend(id, p.Incarnation, now)", "c.refill(id, p.Incarnation, now)"},
	{"let the coordinator forget what a long attempt may have missed", "runtime/internal/client/engine/attempt.go",
		"if a.floor.Before(floor) && a.ctx.Err() == nil {", "if false {"},
	{"fetch only the writes stamped since a node left", "snapshot/missed.go",
		"	had := retrolog.Everything()\n", "	had := retrolog.Everything()\n	a.After = hlc.Stamp{Time: a.Since}\n"},
	{"reclaim a tombstone that some replica lacks", "internal/store/internal/node/janitor.go",
		"for more := !floor.IsZero(); more", "floor = ago(0)\nfor more := true; more"},
	{"keep on an old disk what the peers have reclaimed", "internal/store/internal/node/copy.go",
		"err != nil || c.floor.IsZero() {", "true {"},
	{"show a view a write from after its stamp", "snapshot/committed.go",
		"if r.versions.Newest().Stamp.After(p.at) {", "if false {"},
	{"let a view go back in time", "internal/store/local/view.go",
		"hlc.Max(o.After, s.Committed())", "hlc.Stamp{}"},
	{"have a committed read show an open write", "internal/store/internal/node/committed.go",
		"	if !open.After(before) {", "	if true {"},
	{"leave a late plain write out of the feed", "internal/store/internal/node/feed.go",
		"isPlain(c) && !c.Version.Stamp.After(passed)", "passed.IsZero() && false"},
	{"let a watcher go on without the other nodes' shares", "internal/store/local/feed.go",
		"if len(others) == 0 {", "if true {"},
	{"skip keys between two pages of a reverse range", "retrolog/span.go",
		"		s.End = key\n", "		s.End = key[:len(key)-1]\n"},
	{"take a late write below the floor", "internal/store/internal/node/gate.go",
		"case stamp.After(g.seal) || wire.Permanent(c.Key):", "case true:"},
	{"commit a follower's step whatever its record says", "runtime/internal/client/followers/record.go",
		"if !inTerm(record, term) || record.Following.Step != number-1 {", "if false {"},
	{"leave the last commit out of a leader's view", "runtime/internal/client/followers/lead.go",
		"l.site.At(at)", "l.site.At(at.Prev())"},
	{"show a reader the rows of a round that is half done", "apps/graph/answer.go",
		"return row.After(a.Number), err", "return row.State, err"},
	{"carry on from an open round without undoing it", "apps/graph/internal/repair/generation.go",
		"if head.Open {", "if false {"},
}

// Without -mutants this checks only that each still applies.
func TestSimulationCatchesPlantedBugs(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.bug, func(t *testing.T) {
			original, _ := filepath.Abs(filepath.Join("..", "..", "..", m.file))
			source, err := os.ReadFile(original)
			if err != nil || strings.Count(string(source), m.text) != 1 {
				t.Fatalf("%s does not have %q once (%v)", m.file, m.text, err)
			}
			if !*mutate {
				return
			}
			mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
			replace, _ := json.Marshal(map[string]map[string]string{"Replace": {original: mutant}})
			for path, data := range map[string][]byte{mutant: []byte(strings.Replace(string(source), m.text, m.with, 1)), overlay: replace} {
				if err := os.WriteFile(path, data, 0o644); err != nil {
					t.Fatal(err)
				}
			}
			output, _ := exec.Command("go", "test", "-vet=off", "-overlay", overlay, "-run", "^TestSimulation$", ".", "-seeds", "2000", "-timeout", "1h").CombinedOutput()
			caught := regexp.MustCompile(`(?s)seed=\d+.*?\b[A-Z]\w+ is broken`).Find(output)
			if caught == nil {
				t.Fatalf("no checker caught it:\n%s", output)
			}
			words := strings.Fields(string(caught))
			t.Logf("%s, by %s", words[0], words[len(words)-3])
		})
	}
}
