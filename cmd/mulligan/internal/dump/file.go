package dump

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/kv"
)

// maxLineBytes has room for the largest entry, with every byte escaped.
const maxLineBytes = 7 * kv.MaxRequestBytes

// The size of a batch, unless one entry is larger.
const batchKeys, batchBytes = 2048, 1 << 20

// A File is an export in which every line is sound, and no key comes twice. It is read anew for each pass.
type File struct {
	Keys int

	name string
	file *os.File
}

// Open checks the whole export at path, or on stdin if that is "-".
func Open(ctx context.Context, path string, stdin io.Reader) (_ *File, err error) {
	f := &File{name: text.Printable(path)}
	if path == "-" {
		f.name = "standard input"
		f.file, err = spool(ctx, stdin)
	} else {
		f.file, err = openSeekable(ctx, path)
	}
	if err != nil {
		return nil, err
	}
	if err := f.check(ctx); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func openSeekable(ctx context.Context, path string) (*os.File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, usage.Error{Err: err}
	}
	info, err := file.Stat()
	if err == nil && info.Mode().IsRegular() {
		return file, nil
	}
	defer file.Close()
	if err == nil && info.IsDir() {
		return nil, usage.Errorf("%s is a folder; name a file that `mulligan snapshot export` wrote", path)
	}
	return spool(ctx, file)
}

// spool copies what can be read only once to a temporary file. That has no name, so nothing is left however the process ends.
func spool(ctx context.Context, r io.Reader) (*os.File, error) {
	file, err := os.CreateTemp("", "mulligan-import-")
	if err == nil {
		err = os.Remove(file.Name())
	}
	if err == nil {
		copied := make(chan error, 1)
		go func() { // a read of a pipe cannot be interrupted
			_, err := io.Copy(file, r)
			copied <- err
		}()
		select {
		case err = <-copied:
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	if err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("copy the input to a temporary file, in the folder that TMPDIR names: %w", err)
	}
	return file, nil
}

// Close frees the file.
func (f *File) Close() error { return f.file.Close() }

// check needs no memory for keys that come in order, as an export's do.
func (f *File) check(ctx context.Context) error {
	last, ascending := "", true
	err := render.Each(f.entries(ctx), func(e Entry) error {
		f.Keys, last, ascending = f.Keys+1, e.Key, ascending && e.Key > last
		return nil
	})
	if err != nil || ascending {
		return err
	}
	lines := make(map[[16]byte]int, f.Keys) // by a digest of the key
	return render.Each(f.entries(ctx), func(e Entry) error {
		sum := sha256.Sum256([]byte(e.Key))
		digest := [16]byte(sum[:])
		if first, repeated := lines[digest]; repeated {
			return f.fault(e.Line, fmt.Errorf("key %s is on line %d too", text.Quote(e.Key), first))
		}
		lines[digest] = e.Line
		return nil
	})
}

func (f *File) fault(line int, err error) error {
	return usage.Errorf("%s, line %d: %w", f.name, line, err)
}

// entries yields those of the lines that are not blank. After an error it yields nothing more.
func (f *File) entries(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		decoded, err := text.Decode(io.NewSectionReader(f.file, 0, 1<<62), "")
		if err != nil {
			yield(Entry{}, err)
			return
		}
		for lines := text.NewLines(decoded, maxLineBytes); err == nil; {
			var line []byte
			var e Entry
			switch line, err = lines.Next(); {
			case errors.Is(err, io.EOF):
				return
			case errors.Is(err, text.ErrBinary):
				err = errors.New("it is not text; if the file is compressed, unpack it into `mulligan snapshot import -`")
			case err == nil && len(bytes.TrimSpace(line)) == 0:
				continue
			case err == nil:
				e, err = parseLine(line)
			}
			if e.Line = lines.Number(); err != nil {
				err = f.fault(e.Line, err)
			}
			if err = cmp.Or(err, ctx.Err()); !yield(e, err) {
				return
			}
		}
	}
}

// Batches calls visit with all the entries, in runs that each fit in one request.
func (f *File) Batches(ctx context.Context, visit func([]Entry) error) error {
	var batch []Entry
	size := 0
	err := render.Each(f.entries(ctx), func(e Entry) (err error) {
		if len(batch) == batchKeys || len(batch) > 0 && size+e.size() > batchBytes {
			err = visit(batch)
			batch, size = nil, 0
		}
		batch, size = append(batch, e), size+e.size()
		return err
	})
	if err != nil || len(batch) == 0 {
		return err
	}
	return visit(batch)
}
