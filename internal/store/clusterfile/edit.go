package clusterfile

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/mulligan-kv/mulligan/internal/base/datadir"
)

// The file is edited as text, so that its comments stay.

// AddNode appends a node to the file at path. The host may come with a port, and otherwise gets the one after the highest in use.
func AddNode(path, host, region string) (id int, _ Server, err error) {
	f, err := Load(path)
	if err != nil {
		return 0, Server{}, err
	}
	id = len(f.Nodes)
	s := Server{Region: region, Data: fmt.Sprint("node-", id), Added: true}
	s.Address, err = parseAddress(host, strconv.Itoa(f.highestPort()+1))
	if err != nil {
		return 0, s, err
	}
	if f.Nodes = append(f.Nodes, s); region == "" {
		s.Region = f.regionOf(s)
	}
	f.Nodes[id] = s
	if err := f.check(); err != nil {
		return 0, s, err
	}
	var entry bytes.Buffer
	if err := fileTemplate.ExecuteTemplate(&entry, "server", s); err != nil {
		return 0, s, err
	}
	f.Nodes[id].Data = filepath.Join(filepath.Dir(path), s.Data)
	err = edit(path, f, func(old string) string {
		return strings.TrimRight(old, "\r\n") + withEndingsOf(old, "\n\n[[node]]\n"+entry.String()+"\n")
	})
	if errors.Is(err, errByHand) {
		err = fmt.Errorf("%w; add this node to it yourself:\n%s", err, entry.String())
	}
	return id, s, err
}

var (
	nodeHeader = regexp.MustCompile(`(?m)^[ \t]*\[\[[ \t]*node[ \t]*\]\][^\n]*\n`)
	errByHand  = errors.New("the file is not in a form that can be edited safely")
)

func (f *File) highestPort() (highest int) {
	for _, s := range slices.Concat(f.Nodes, f.Coordinators) {
		_, port, _ := net.SplitHostPort(s.Address)
		n, _ := strconv.Atoi(port)
		highest = max(highest, n)
	}
	return highest
}

// MarkRemoved notes in the file at path that one of its nodes is to go. The entry stays, since ids count by place.
func MarkRemoved(path string, id int) error {
	f, err := Load(path)
	if err != nil || f.Nodes[id].Removed {
		return err
	}
	f.Nodes[id].Removed = true
	err = edit(path, f, func(old string) string {
		headers := nodeHeader.FindAllStringIndex(old, -1)
		if id >= len(headers) {
			return old
		}
		return old[:headers[id][1]] + withEndingsOf(old, "removed = true\n") + old[headers[id][1]:]
	})
	if errors.Is(err, errByHand) {
		err = fmt.Errorf("%w; give node %d removed = true yourself", err, id)
	}
	return err
}

func withEndingsOf(old, lines string) string {
	if strings.Contains(old, "\r\n") {
		return strings.ReplaceAll(lines, "\n", "\r\n")
	}
	return lines
}

// edit changes the file's text, if it then reads as want.
func edit(path string, want *File, change func(old string) string) error {
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	changed := []byte(change(string(old)))
	trial, err := os.CreateTemp(filepath.Dir(path), ".cluster-*.toml")
	if err != nil {
		return err
	}
	defer os.Remove(trial.Name())
	_, err = trial.Write(changed)
	if err := errors.Join(err, trial.Close()); err != nil {
		return err
	}
	if got, err := Load(trial.Name()); err != nil || !reflect.DeepEqual(got, want) {
		return fmt.Errorf("%s: %w", path, errByHand)
	}
	return datadir.WriteFile(path, changed)
}
