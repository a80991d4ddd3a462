package snapshot

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mulligan-kv/mulligan/retrolog"
)

// contents returns the files under dir, by their paths within it.
func contents(dir string) (map[string]string, error) {
	files, root := map[string]string{}, os.DirFS(dir)
	return files, fs.WalkDir(root, ".", func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		data, err := fs.ReadFile(root, path)
		files[path] = string(data)
		return err
	})
}

// freeze copies dir as a crash would leave it. It tries again if Pebble was at work on it.
func freeze(t *testing.T, dir string) (frozen string) {
	for range 100 {
		frozen = t.TempDir()
		if os.CopyFS(frozen, os.DirFS(dir)) == nil {
			copied, _ := contents(frozen)
			if now, err := contents(dir); err == nil && maps.Equal(copied, now) {
				return frozen
			}
		}
	}
	t.Fatal("the directory never stood still")
	return ""
}

func TestACrashAtEachStepOfASwapEndsInTheNewState(t *testing.T) {
	const want = "a=[kept] b=[since] d=[plain]"
	for name, base := range map[string]string{"from a checkpoint": "", "from a kept snapshot": "base"} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s := open(t, dir, Options{})
			commit(t, s, 1, "kept", "a", "b")
			must(t, s.Keep(Kept{Name: "base", Moment: s.Now()}))
			commit(t, s, 2, "since", "b")
			must(t, s.Write(task(3, "doomed", "a", "c")))
			must(t, s.flush())
			must(t, s.Write(plainWrite(4, "plain", "d")))

			var steps, crashes []string
			s.opts.OnStep = func(step string) { steps, crashes = append(steps, step), append(crashes, freeze(t, dir)) }
			s.UndoBySwap(fence(2), base)
			expectAll(t, s, want)
			if want := []string{"swap: logged", "swap: copied", "swap: built", "swap: closed", "swap: moved out", "swap: moved in"}; !slices.Equal(steps, want) {
				t.Fatalf("the steps were %q, want %q", steps, want)
			}

			for i, dir := range crashes {
				t.Run(steps[i], func(t *testing.T) {
					before, err := contents(dir)
					must(t, err)
					s := open(t, dir, Options{Log: retrolog.Options{ReadOnly: true}})
					expectAll(t, s, want)
					must(t, s.Close())
					if after, err := contents(dir); err != nil || !maps.Equal(before, after) {
						t.Errorf("looking changed the directory (%v)", err)
					}

					s = open(t, dir, Options{})
					must(t, s.Write(task(3, "doomed", "a", "c")))
					expectAll(t, s, want)
					if left, _ := filepath.Glob(filepath.Join(dir, dataDir+".*")); len(left) > 0 {
						t.Errorf("%q were left behind", left)
					}
				})
			}
		})
	}
}
