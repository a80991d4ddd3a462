package formats

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

const (
	maxLayers  = 4         // of compression and archives, one inside another
	maxWindow  = 128 << 20 // that a decompressor may keep
	tarMagicAt = 257
	magicBytes = 8 // tell every packing but tar
)

var (
	packedSuffix = regexp.MustCompile(`(?i)\.(gz|bz2|xz|zst)$`)
	// sideFile matches what collections put in an archive beside the graph.
	sideFile = regexp.MustCompile(`(?i)(^|/)((read[_ -]?me|licen[cs]e|copying|citation|changelog|checksums?|(md5|sha\d*)sums?)\b[^/]*|(meta|ent|rel)\.[^/]*|\.[^/]*|[^/]*\.(md|html?|pdf|bib|png|properties))$|^__MACOSX/`)

	compressions = []struct {
		name  string
		magic *regexp.Regexp // of the first bytes, in hexadecimal
		open  func(*bufio.Reader) (io.Reader, error)
	}{
		{"gzip", regexp.MustCompile(`^1f8b`), openGzip},
		{"bzip2", regexp.MustCompile(`^425a683.(314159|177245)`), func(r *bufio.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }},
		{"xz", regexp.MustCompile(`^fd377a585a`), func(r *bufio.Reader) (io.Reader, error) { return xz.NewReader(r, maxWindow) }},
		{"zstd", regexp.MustCompile(`^(28b52ffd|5.2a4d18)`), func(r *bufio.Reader) (io.Reader, error) {
			return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow)) // which starts no goroutine
		}},
		{"7z or RAR", regexp.MustCompile(`^(377abcaf|526172211a07)`), nil},
	}
)

// An unpacker finds the text in a source, however that is compressed and archived.
type unpacker struct {
	ctx  context.Context
	opts Options
	out  *collector
	// visit gets the source, or each file of an archive that may be the graph or a part of it.
	visit func(*input) error
}

func (u unpacker) unpack(name string, r io.Reader) error {
	file, _ := r.(*os.File)
	size := sizeOf(r)
	if size < 0 {
		file = nil
	}
	return u.layer(name, &sourceReader{ctx: u.ctx, r: r, total: size, progress: u.opts.Progress}, file, 0)
}

// layer reads r. If file is not nil, it has the same bytes.
func (u unpacker) layer(name string, r io.Reader, file *os.File, depth int) error {
	in := newInput(name, u.opts)
	br := bufio.NewReaderSize(&pollReader{ctx: u.ctx, r: r, out: u.out}, readSize)
	peek, start := (*bufio.Reader).Peek, in.start
	if u.opts.live {
		peek, start = text.PeekLive, in.startLive
	}
	head, err := peek(br, magicBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return in.readError(0, err)
	} else if depth > maxLayers {
		return in.errorAt(0, fmt.Errorf("packed more than %d times over; unpack it first", maxLayers))
	}
	magic := fmt.Sprintf("%x", head)
	for _, c := range compressions {
		if !c.magic.MatchString(magic) {
			continue
		} else if c.open == nil {
			return in.errorAt(0, fmt.Errorf("a %s archive; unpack it first", c.name))
		}
		unpacked, err := c.open(br)
		if err != nil {
			return in.readError(0, blame(c.name, err))
		}
		return u.layer(name, blamedReader{unpacked, c.name}, nil, depth+1)
	}
	head, err = peek(br, 2*tarMagicAt)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return in.readError(0, err)
	case strings.HasPrefix(magic, "504b0304"), strings.HasPrefix(magic, "504b0506"):
		return u.unzip(in, br, file, depth)
	case bytes.HasPrefix(head[min(len(head), tarMagicAt):], []byte("ustar")) && bytes.IndexByte(head, 0) >= 0:
		return u.untar(in, br, depth)
	}
	if err := start(br); err != nil {
		return err
	}
	return u.visit(in)
}

func (u unpacker) member(archive *input, name string, r io.Reader, depth int) error {
	if name = path.Clean(name); sideFile.MatchString(name) {
		return nil
	}
	return u.layer(archive.name+"/"+name, r, nil, depth+1)
}

func (u unpacker) untar(in *input, r io.Reader, depth int) error {
	for archive := tar.NewReader(r); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			if _, err = io.Copy(io.Discard, r); err == nil { // which has any checksum checked
				return nil
			}
		}
		if err != nil {
			return in.readError(0, blame("tar", err))
		}
		if h.FileInfo().Mode().IsRegular() {
			if err := u.member(in, h.Name, blamedReader{archive, "tar"}, depth); err != nil {
				return err
			}
		}
	}
}

func (u unpacker) unzip(in *input, r io.Reader, file *os.File, depth int) (err error) {
	if file == nil {
		if file, err = spool(r); err != nil {
			return in.readError(0, err)
		}
		defer file.Close()
	}
	archive, err := zip.NewReader(file, sizeOf(file))
	if err != nil {
		return in.readError(0, blame("zip", err))
	}
	for _, f := range archive.File {
		if !f.Mode().IsRegular() {
			continue
		} else if f.Flags&1 != 0 {
			return in.errorAt(0, errors.New("the zip is encrypted; unpack it first"))
		}
		contents, err := f.Open()
		if err != nil {
			return in.readError(0, blame("zip", err))
		}
		err = u.member(in, f.Name, blamedReader{contents, "zip"}, depth)
		if _ = contents.Close(); err != nil { // it has only been read
			return err
		}
	}
	return nil
}

// spool copies r to a file that has no name, since a zip's index is at its end.
func spool(r io.Reader) (*os.File, error) {
	f, err := os.CreateTemp("", "mulligan-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(f.Name()); err == nil {
		_, err = io.Copy(f, r) // which stops at MaxIdleBytes
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// A gzipMembers reads the members of a gzip file in turn, and allows for the zeros with which tapes and some servers pad it.
type gzipMembers struct {
	*gzip.Reader
	from *bufio.Reader
}

func openGzip(r *bufio.Reader) (io.Reader, error) {
	z, err := gzip.NewReader(r)
	if err == nil {
		z.Multistream(false)
	}
	return gzipMembers{z, r}, err
}

func (g gzipMembers) Read(p []byte) (int, error) {
	for {
		n, err := g.Reader.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, err
		} else if n > 0 {
			return n, nil
		}
		var b byte
		for err = nil; b == 0 && err == nil; {
			b, err = g.from.ReadByte()
		}
		if err == nil {
			_ = g.from.UnreadByte() // it has just been read
			err = g.Reset(g.from)
		}
		if err != nil {
			return 0, err
		}
		g.Multistream(false)
	}
}

// A blamedReader names the layer in which an error arose.
type blamedReader struct {
	r     io.Reader
	layer string
}

func (b blamedReader) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = blame(b.layer, err)
	}
	return n, err
}

func blame(layer string, err error) error {
	_, explained := errors.AsType[refusal](err)
	_, outside := errors.AsType[sourceError](err)
	switch {
	case explained || outside:
		return err
	case errors.Is(err, xz.ErrMemlimit), errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		err = fmt.Errorf("the %s data needs a window of more than %d bytes; unpack it first", layer, maxWindow)
	case errors.Is(err, zip.ErrAlgorithm):
		err = errors.New("the zip is compressed by an unusual method; unpack it first")
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF), errors.Is(err, xz.ErrBuf):
		err = fmt.Errorf("the %s data is cut short; download or copy the file again", layer)
	default:
		err = fmt.Errorf("the %s data is damaged; download or copy the file again", layer)
	}
	return refusal{err}
}
