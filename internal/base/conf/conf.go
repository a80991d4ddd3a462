// Package conf reads the TOML files that users write.
package conf

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/BurntSushi/toml"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// MaxBytes is the size of the largest file.
const MaxBytes = 1 << 20

// Load decodes the file at path into the struct that into points to. A key that
// the struct lacks is an error, since it is most likely a typing mistake.
func Load[T any](path string, into *T) error {
	name := text.Printable(path)
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	source, err := text.ReadAll(f, MaxBytes)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	meta, err := toml.Decode(string(source), into)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		return fmt.Errorf("%s:%d: %s", name, syntax.Position.Line, text.Printable(syntax.Message))
	} else if err != nil {
		return fmt.Errorf("%s: %s", name, text.Printable(err.Error()))
	}
	if unknown := meta.Undecoded(); len(unknown) > 0 {
		return fmt.Errorf("%s: unknown setting %s", name, text.Quote(unknown[0].String()))
	}
	return nil
}

// A Duration is written as text with a unit, such as "76ms". A bare number is
// refused rather than taken for nanoseconds.
type Duration struct{ time.Duration }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(b []byte) (err error) {
	if d.Duration, err = time.ParseDuration(string(b)); err != nil {
		return fmt.Errorf(`%s is not a duration with a unit, such as "76ms"`, text.Quote(b))
	}
	return nil
}
