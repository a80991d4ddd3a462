package segment

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// wal names a segment with a zero-padded index. To trim, it copies the kept
// part of a segment to a temporary file, renames that to a staged one, removes
// every segment before it, and drops the suffix.
const (
	indexDigits  = 20
	tempSuffix   = ".START.TEMP"
	stagedSuffix = ".START"
	// On finding this trace of TruncateBack, which we never call, wal would
	// delete all later segments.
	endSuffix = ".END"
)

// A segment is one file of records.
type segment struct {
	path  string
	first uint64
}

func segmentPath(dir string, first uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%0*d", indexDigits, first))
}

func (s segment) staged() bool { return strings.HasSuffix(s.path, stagedSuffix) }

// A span is the name of the file that vouches for the two ends of the log. It
// moves before a trim and after a roll, so that whenever a crash comes, the
// first segment begins at or before first and the last at or after tail.
//
// It is a name rather than a file's contents because a rename is atomic and
// rides on the directory sync that rolls and trims need anyway.
type span struct{ first, tail uint64 }

const spanFormat = "SPAN.%d.%d"

func (s span) name() string { return fmt.Sprintf(spanFormat, s.first, s.tail) }

func parseSpan(name string) (s span, ok bool) {
	_, err := fmt.Sscanf(name, spanFormat, &s.first, &s.tail)
	return s, err == nil && s.name() == name
}

// A layout is the meaning of the file names in a log's directory.
type layout struct {
	segments []segment // in order, without those that a staged one replaces
	span     span      // zero until the first Open has finished
	temps    []string  // paths that wal ignores but never removes
}

// readLayout lists dir as wal would once it had finished an interrupted trim,
// and checks that neither end of the log is missing. It changes nothing.
func readLayout(dir string) (layout, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return layout{}, err
	}
	var lay layout
	for _, entry := range entries {
		if entry.IsDir() {
			continue
		}
		name := entry.Name()
		first, suffix, ok := parseSegmentName(name)
		if !ok {
			if s, ok := parseSpan(name); ok {
				lay.span = s
			}
			continue
		}
		path := filepath.Join(dir, name)
		switch suffix {
		case "":
			lay.segments = append(lay.segments, segment{path, first})
		case stagedSuffix:
			lay.segments = []segment{{path, first}}
		case tempSuffix:
			lay.temps = append(lay.temps, path)
		case endSuffix:
			return layout{}, corrupt(path, first, errStray)
		}
	}
	return lay, lay.checkEnds(dir)
}

func parseSegmentName(name string) (first uint64, suffix string, ok bool) {
	if len(name) < indexDigits {
		return 0, "", false
	}
	first, err := strconv.ParseUint(name[:indexDigits], 10, 64)
	return first, name[indexDigits:], err == nil && first > 0
}

func (lay layout) checkEnds(dir string) error {
	switch want := lay.span; {
	case want == span{}:
		return nil
	case len(lay.segments) == 0 || lay.segments[0].first > want.first:
		return corrupt(segmentPath(dir, want.first), want.first, errMissing)
	case lay.tail().first < want.tail:
		return corrupt(segmentPath(dir, want.tail), want.tail, errMissing)
	}
	return nil
}

func (lay layout) tail() segment { return lay.segments[len(lay.segments)-1] }
