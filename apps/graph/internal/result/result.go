// Package result says how a following job keeps its values in the store, so that a reader always finds a whole answer.
//
//	stored-result:GRAPH/RESULT/0-head           the Head, as JSON
//	stored-result:GRAPH/RESULT/G/row/VERTEX     a Row of generation G
//	stored-result:GRAPH/RESULT/G/names/PAGE     the names of NamesPerPage vertices, by their numbers
//
// The job works in rounds. A round may be too large for one transaction, so a row also keeps the state that it had before
// the round which last wrote it. The head names the last round that was published. A reader takes the earlier state from
// any row that a later round has written, and so never sees a round that is half done.
//
// Reading the store's own past would do the same, but only within the window. An answer must outlast that.
//
// A computation from nothing fills a new generation of rows, while readers go on using the old generation.
package result

import (
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/mulligan-kv/mulligan/hlc"
)

// Keys makes the keys of one result. It is the prefix that they share.
type Keys string

// Head returns the key of the Head. It sorts before every generation's keys, because the deletion of a job goes through its
// keys in order, in many steps. So the answer is withdrawn before it loses a row.
func (k Keys) Head() string { return string(k) + "0-head" }

// Generation begins every key of a generation.
func (k Keys) Generation(generation int) string { return string(k) + strconv.Itoa(generation) + "/" }

// Rows is the prefix that, with a vertex's name, makes the key of its Row.
func (k Keys) Rows(generation int) string { return k.Generation(generation) + "row/" }

// Names returns the key of a page of names.
func (k Keys) Names(generation, page int) string {
	return k.Generation(generation) + "names/" + strconv.Itoa(page)
}

// A Meaning says how a reader is to show a value. It is a graph.Meaning.
type Meaning string

// The meanings.
const (
	AsIs     Meaning = ""
	AsVertex Meaning = "vertex"
	AsShare  Meaning = "share"
)

// A Round describes the rows as they stood at the end of a round.
type Round struct {
	// Generations count from 1, and the rounds of each from 1.
	Generation int `json:"generation"`
	Number     int `json:"number"`
	// AsOf is the stamp at which the round read the graph.
	AsOf hlc.Stamp `json:"as_of,omitzero"`
	// Vertices counts the vertices that have a row. Numbered counts those that have ever had one in this generation.
	Vertices int `json:"vertices"`
	Numbered int `json:"numbered"`

	Meaning Meaning `json:"meaning,omitempty"`
	// Total is the sum of the values' magnitudes, if they are shares.
	Total float64 `json:"total,omitempty"`

	// Enrolled says that every vertex of the graph has a row. Until then, only those up to EnrolledThrough have.
	Enrolled        bool   `json:"enrolled"`
	EnrolledThrough string `json:"enrolled_through,omitempty"`
}

// A Head tells readers, and the job's next leader, which states of the rows count.
type Head struct {
	// Answer is the round that readers see. It is zero until one has been published.
	Answer Round `json:"answer,omitzero"`
	// Sealed is the round that the job carries on from. It is the Answer, or else a checkpoint in a later generation.
	Sealed Round `json:"sealed"`
	// Open says that some rows of the round after Sealed may have been written.
	Open bool `json:"open,omitempty"`
	// Discarded lists the generations whose keys are yet to be deleted.
	Discarded []int `json:"discarded,omitempty"`
}

// ParseHead reads a head. For an absent key it returns the zero Head.
func ParseHead(value []byte) (head Head, _ error) {
	if value == nil {
		return head, nil
	}
	if err := json.Unmarshal(value, &head); err != nil {
		return head, fmt.Errorf("the head of a stored result is damaged: %w", err)
	}
	return head, nil
}
