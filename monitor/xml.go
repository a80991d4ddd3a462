package monitor

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// MaxFileBytes is the limit on the size of a predicate's file.
const MaxFileBytes = 1 << 20

// LoadPredicate is [ReadPredicate] for the file at path.
func LoadPredicate(path string) (Predicate, error) {
	f, err := os.Open(path)
	if err != nil {
		return Predicate{}, inFile(path, err)
	}
	defer f.Close()
	return ReadPredicate(f, path)
}

// ReadPredicate reads a valid predicate from XML. The name is the file's: errors
// cite it, and without its directory and extension it names a predicate that has no
// name of its own.
//
//	predicate   id? name? subclass? monitorAddr? type? (conjClause+ | clauseList)
//	clauseList  conjClause+
//	conjClause  id? var+
//	var         name field? op? value
//
//	subclass    ConjunctivePredicate for [AnyClause], the default, or
//	            GraphEdgePredicate for [TwoClauses]
//	type        linear or semilinear
//	op          = != < <= > >=, or eq ne lt le gt ge; the default is =
//
// A var is a [Literal], whose name may be a pattern and whose field is a path into
// a JSON value. The id, monitorAddr and type have no effect.
//
// The predicate is the root, or the only element in a root of any
// name. The order of elements, their namespaces, the padding of their text, and
// letter case outside names, fields and values make no difference.
//
// The file is in UTF-8, UTF-16, or an encoding that it declares, such as ISO-8859-1.
// It has at most [MaxFileBytes] bytes, [MaxLiterals] vars and 16 levels of elements.
//
// Every error wraps [ErrPredicate], and is one line of the form "FILE:LINE: cause".
func ReadPredicate(r io.Reader, name string) (Predicate, error) {
	root, err := parseXML(r)
	if err != nil {
		return Predicate{}, inFile(name, err)
	}
	stem := strings.TrimSuffix(filepath.Base(name), filepath.Ext(filepath.Base(name)))
	p, err := xmlPredicate(root, cmp.Or(stem, "predicate"))
	if err != nil {
		return Predicate{}, inFile(name, err)
	}
	return p, nil
}

// A fileError is a fault at one line of a predicate's file.
type fileError struct {
	file  string
	line  int
	cause error
}

func (e *fileError) Error() string {
	return fmt.Sprintf("%s:%d: %v", text.Printable(e.file), e.line, e.cause)
}

func (e *fileError) Unwrap() []error { return []error{ErrPredicate, e.cause} }

// faultAt returns an error that [inFile] will complete.
func faultAt(line int, format string, args ...any) error {
	return &fileError{line: line, cause: fmt.Errorf(format, args...)}
}

// inFile says which file err is about. A file that could not be read fails at its
// first line.
func inFile(file string, err error) error {
	if fault, ok := errors.AsType[*fileError](err); ok {
		return &fileError{file, fault.line, fault.cause}
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err // without the path, which is not safe to print as it is
	}
	return &fileError{file, 1, fmt.Errorf("cannot read the file: %w", err)}
}
