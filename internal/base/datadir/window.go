package datadir

import (
	"cmp"
	"time"
)

// A Window is how much history the nodes keep. A zero stands for the default.
type Window struct {
	Length time.Duration `json:"length_ns,omitempty"`
	Bytes  int64         `json:"bytes,omitempty"`
}

// SetWindow changes the limits that want names, for this opening and the later ones.
func (d *Dir) SetWindow(want Window) error {
	want = Window{cmp.Or(want.Length, d.Window.Length), cmp.Or(want.Bytes, d.Window.Bytes)}
	if want == d.Window {
		return nil
	}
	d.Window = want
	return d.replaceLabel(manifestName, d.manifest())
}
