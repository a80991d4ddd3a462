package snapshot_test

import (
	"fmt"
	"os"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/snapshot"
)

func Example() {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	dir, err := os.MkdirTemp("", "snapshot")
	check(err)
	defer os.RemoveAll(dir)
	store, err := snapshot.Open(dir, snapshot.Options{})
	check(err)
	defer store.Close()

	clock := hlc.New(hlc.Config{})
	paint := func(colour string) hlc.Stamp {
		v := retrolog.Version{Stamp: hlc.Stamp{Time: clock.Now(), Origin: 1}, Value: []byte(colour)}
		check(store.Write(retrolog.Write{Tentative: true, Changes: []retrolog.Change{{Key: "door", Version: v}}}))
		return v.Stamp
	}
	red, green, blue := paint("red"), paint("green"), paint("blue")
	store.Undo(retrolog.Undo{Stamps: []hlc.Stamp{blue}})
	store.Advance(retrolog.Mark{Horizon: green})

	now, _, err := store.Get("door")
	check(err)
	view, err := store.View(snapshot.Moment{At: red, Horizon: red})
	check(err)
	defer view.Close()
	then, err := view.Get("door")
	check(err)
	fmt.Printf("the door is %s, and was %s\n", now.Newest().Value, then.Newest().Value)

	history, err := store.History("door")
	check(err)
	for _, r := range history {
		fmt.Printf("%s: %s\n", r.Value, r.Fate)
	}
	// Output:
	// the door is green, and was red
	// red: committed
	// green: committed
	// blue: undone
}
