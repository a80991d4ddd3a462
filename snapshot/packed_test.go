package snapshot

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
)

func TestPackedGivesTheLatestValueOrNone(t *testing.T) {
	p, latest, rng := newPacked(64<<10), map[string][]byte{}, rand.New(rand.NewPCG(1, 0))
	defer p.close()
	for i := range 20_000 {
		key, value := fmt.Sprint(rng.IntN(400)), bytes.Repeat([]byte{byte(i)}, rng.IntN(1<<rng.IntN(17)))
		p.set(key, value)
		latest[key] = value
		if _, found := p.get(key); found != (recordHeader+len(key)+len(value) <= maxRecord) {
			t.Fatalf("a value of %d bytes is found: %v", len(value), found)
		}
		key = fmt.Sprint(rng.IntN(400))
		if got, found := p.get(key); found && !bytes.Equal(got, latest[key]) {
			t.Fatalf("after %d sets, %s has another value", i, key)
		}
	}
}

func TestStoreUnmapsItsCacheHoweverItEnds(t *testing.T) {
	for name, end := range map[string]func(*Store) error{"Close": (*Store).Close, "Abandon": (*Store).Abandon} {
		s := open(t, t.TempDir(), Options{CacheBytes: 64 << 10})
		for i := range 100 {
			commit(t, s, hlc.Time(1+i), strings.Repeat("v", 100), fmt.Sprint(i))
			must(t, s.Sync())
		}
		versions, _, err := s.Get("0")
		must(t, err)
		unmap, unmapped := s.cache.packed.unmap, 0
		s.cache.packed.unmap = func() { unmap(); unmapped++ }
		must(t, end(s))
		if _, _, err := s.Get("1"); err == nil || unmapped != 1 || s.cache.packed != nil {
			t.Errorf("%s unmapped it %d times, and a read then gave %v", name, unmapped, err)
		}
		if string(versions[0].Value) != strings.Repeat("v", 100) {
			t.Errorf("%s took a value with it", name)
		}
	}
}
