package conf

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

type settings struct{ Wait, Other Duration }

func load(t *testing.T, content string, into *settings) error {
	t.Helper()
	path := filepath.Join(t.TempDir(), "my.toml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path, into)
}

func TestLoadChangesOnlyWhatTheFileNames(t *testing.T) {
	got := settings{Other: Duration{time.Hour}}
	err := load(t, `wait = "1.5s"`, &got)
	if want := (settings{Duration{1500 * time.Millisecond}, Duration{time.Hour}}); err != nil || got != want {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}

func TestErrorsNameTheFileAndTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"\nwait = 76":                   `my.toml:2: "76" is not a duration with a unit`,
		`wiat = "1s"`:                   `my.toml: unknown setting "wiat"`,
		strings.Repeat("#", MaxBytes+1): "my.toml: ",
	} {
		if err := load(t, content, &settings{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %s", content, err, want)
		}
	}
}
