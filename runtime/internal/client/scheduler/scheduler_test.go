package scheduler

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

var dawn = time.Unix(1, 0)

// parse reads a list such as "r:x a:y w:z s:p/": a read, an add, a write and a scan.
func parse(list string) (keys Keys) {
	lists := map[string]*[]string{"r": &keys.Reads, "a": &keys.Adds, "w": &keys.Writes, "s": &keys.Prefixes}
	for _, use := range strings.Fields(list) {
		how, key, _ := strings.Cut(use, ":")
		*lists[how] = append(*lists[how], key)
	}
	return keys
}

func checkEmpty[T any](t *testing.T, s *Scheduler[T]) {
	t.Helper()
	if len(s.keys)+len(s.prefixes)+len(s.woken) > 0 || s.Waiting() != 0 || s.alone != nil || s.starved != nil {
		t.Errorf("with no task left, the scheduler has %+v", *s)
	}
}

// A bench drives a scheduler whose tasks have names. Every task arrives at dawn.
type bench struct {
	*Scheduler[string]
	t             *testing.T
	running       map[string]*Ticket[string]
	starvedBefore time.Time
}

func newBench(t *testing.T) *bench {
	return &bench{Scheduler: New[string](), t: t, running: map[string]*Ticket[string]{}}
}

func (b *bench) claim(ticket *Ticket[string], want bool) {
	b.t.Helper()
	if got := b.Claim(ticket, dawn); got != want {
		b.t.Fatalf("the claim of %q returned %t", ticket.Task, got)
	}
	if want {
		b.running[ticket.Task] = ticket
	}
}

func (b *bench) starts(name, keys string) {
	b.t.Helper()
	b.claim(&Ticket[string]{Task: name, Keys: parse(keys)}, true)
}

func (b *bench) waits(name, keys string) {
	b.t.Helper()
	b.claim(&Ticket[string]{Task: name, Keys: parse(keys)}, false)
}

// ends releases a task, and checks which tasks start as a result.
func (b *bench) ends(name string, want ...string) {
	b.t.Helper()
	b.Release(b.running[name])
	var started []string
	for ticket := b.Next(b.starvedBefore); ticket != nil; ticket = b.Next(b.starvedBefore) {
		b.claim(ticket, true)
		started = append(started, ticket.Task)
	}
	if !slices.Equal(started, want) {
		b.t.Fatalf("the end of %q started %q, want %q", name, started, want)
	}
}

func (b *bench) remove(name string) { b.Remove(func(task string) bool { return task == name }) }

// starve makes every task that waits from now on count as starved.
func (b *bench) starve() { b.starvedBefore = dawn.Add(time.Second) }

func TestWhichUsesConflict(t *testing.T) {
	for _, c := range []struct {
		first, second string
		conflict      bool
	}{
		{"r:x", "r:x", false},
		{"r:x", "a:x", true},
		{"r:x", "w:x", true},
		{"a:x", "r:x", true},
		{"a:x", "a:x", false},
		{"a:x", "w:x", true},
		{"w:x", "r:x", true},
		{"w:x", "a:x", true},
		{"w:x", "w:x", true},
		{"w:x", "w:y", false},
		{"w:x", "w:xx", false},
		{"w:x", "", false},
		{"r:x w:x", "r:x", true},
		{"r:x w:y", "r:x w:z", false},
		{"s:p/", "r:p/1", false},
		{"s:p/", "a:p/1", true},
		{"s:p/", "w:p/1", true},
		{"s:p/", "w:q/1", false},
		{"s:p/", "s:p/", true},
		{"s:p/", "s:q/", false},
		{"s:", "w:x", true},
		{"r:p/1", "s:p/", false},
		{"w:q/1", "s:p/", false},
		{"a:p/1", "s:p/", true},
		{"w:p/1", "s:p/", true},
	} {
		t.Run(c.first+" then "+c.second, func(t *testing.T) {
			b := newBench(t)
			b.starts("first", c.first)
			if got := b.Conflicts(parse(c.second)); got != c.conflict {
				t.Fatalf("Conflicts is %t", got)
			}
			if c.conflict {
				b.waits("second", c.second)
				b.ends("first", "second")
			} else {
				b.starts("second", c.second)
				b.ends("first")
			}
			b.ends("second")
			checkEmpty(t, b.Scheduler)
		})
	}
}

func TestOrderOfStarting(t *testing.T) {
	for name, story := range map[string]func(b *bench){
		"a lone ticket enters no claims until a second comes": func(b *bench) {
			b.starts("first", "w:x")
			b.ends("first")
			b.starts("second", "w:x")
			if len(b.keys) != 0 {
				b.t.Errorf("a lone ticket has entered %v", b.keys)
			}
			b.waits("third", "w:x")
			b.ends("second", "third")
			b.ends("third")
		},
		"a second release frees nothing": func(b *bench) {
			b.starts("one", "r:x")
			b.starts("two", "r:x")
			b.waits("writer", "w:x")
			b.ends("one")
			b.ends("one")
			b.ends("two", "writer")
			b.ends("writer")
		},
		"readers start together": func(b *bench) {
			b.starts("writer", "w:x")
			b.waits("one", "r:x")
			b.waits("two", "r:x")
			b.ends("writer", "one", "two")
			b.ends("one")
			b.ends("two")
		},
		"a later task goes past one that waits": func(b *bench) {
			b.starts("x", "w:x")
			b.waits("both", "w:x w:y")
			b.starts("y", "w:y")
			b.waits("x again", "w:x")
			b.ends("x", "x again")
			b.ends("y")
			b.ends("x again", "both")
			b.ends("both")
		},
		"the most urgent goes first, and equals keep their order": func(b *bench) {
			b.starts("holder", "w:x")
			for i, name := range []string{"calm", "urgent", "most urgent", "also urgent", "also calm"} {
				b.claim(&Ticket[string]{Task: name, Keys: parse("w:x"), Urgency: []int{0, 1, 2, 1, 0}[i]}, false)
			}
			b.ends("holder", "most urgent")
			b.ends("most urgent", "urgent")
			b.ends("urgent", "also urgent")
			b.ends("also urgent", "calm")
			b.ends("calm", "also calm")
			b.ends("also calm")
		},
		"a starved ticket reserves all its keys": func(b *bench) {
			b.starts("one", "r:x")
			b.starts("two", "r:x")
			b.waits("writer", "w:x w:y")
			b.ends("one")
			b.starts("three", "r:x") // the writer is not starved yet
			b.starve()
			b.ends("two")
			b.waits("late for x", "r:x")
			b.waits("late for y", "r:y")
			if b.Conflicts(parse("w:y")) {
				b.t.Error("a reservation counts against an attempt that is already running")
			}
			b.ends("three", "writer")
			b.ends("writer", "late for x", "late for y")
			b.ends("late for x")
			b.ends("late for y")
		},
		"only one ticket reserves at a time": func(b *bench) {
			b.starve()
			b.starts("one", "r:x r:y")
			b.starts("two", "r:x r:y")
			b.waits("x", "w:x w:z")
			b.waits("y", "w:y w:z")
			b.ends("one")
			b.starts("reader", "r:y")
			b.ends("two", "x")
			b.ends("x")
			b.ends("reader", "y")
			b.ends("y")
		},
		"a starved writer holds back new scans over its key": func(b *bench) {
			b.starve()
			b.starts("one", "r:p/1")
			b.starts("two", "r:p/1")
			b.waits("writer", "w:p/1")
			b.ends("one")
			b.waits("scan", "s:p/")
			b.ends("two", "writer")
			b.ends("writer", "scan")
			b.ends("scan")
		},
		"a removed ticket never starts": func(b *bench) {
			b.starts("holder", "w:x s:p/")
			b.waits("gone", "w:x")
			b.waits("gone", "w:p/1")
			b.waits("kept", "w:x")
			b.remove("gone")
			if b.Waiting() != 1 {
				b.t.Errorf("%d tickets wait, want 1", b.Waiting())
			}
			b.ends("holder", "kept")
			b.ends("kept")
		},
		"a removed ticket gives up its reservation": func(b *bench) {
			b.starve()
			b.starts("one", "r:x")
			b.starts("two", "r:x")
			b.waits("gone", "w:x")
			b.ends("one")
			b.remove("gone")
			b.starts("three", "r:x")
			b.ends("two")
			b.ends("three")
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			story(b)
			checkEmpty(t, b.Scheduler)
		})
	}
}

func TestUnionListsEachKeyOnce(t *testing.T) {
	got := parse("r:y r:x a:n w:x s:p/").Union(parse("r:x a:m w:z s:p/"))
	if want := parse("r:x r:y a:m a:n w:x w:z s:p/"); !reflect.DeepEqual(got, want) {
		t.Errorf("the union is %v, want %v", got, want)
	}
}
