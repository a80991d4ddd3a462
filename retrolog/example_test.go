package retrolog_test

import (
	"fmt"
	"os"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func Example() {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	dir, err := os.MkdirTemp("", "retrolog")
	check(err)
	defer os.RemoveAll(dir)
	log, err := retrolog.Open(dir, retrolog.Options{}, nil)
	check(err)
	defer log.Close()

	clock := hlc.New(hlc.Config{})
	red := retrolog.Version{Stamp: hlc.Stamp{Time: clock.Now(), Origin: 1}, Value: []byte("red")}
	log.Append(retrolog.Entry{At: clock.Now(), Event: &retrolog.Write{Tentative: true, Changes: []retrolog.Change{{Key: "door", Version: red}}}})
	last := log.Append(retrolog.Entry{At: clock.Now(), Event: &retrolog.Undo{Stamps: []hlc.Stamp{red.Stamp}}})
	check(log.Sync())

	check(log.Scan(1, last, func(index uint64, e retrolog.Entry) error {
		switch event := e.Event.(type) {
		case *retrolog.Write:
			fmt.Printf("%d: write %s=%s\n", index, event.Changes[0].Key, event.Changes[0].Version.Value)
		case *retrolog.Undo:
			fmt.Printf("%d: undo %d write\n", index, len(event.Stamps))
		}
		return nil
	}))
	// Output:
	// 1: write door=red
	// 2: undo 1 write
}
