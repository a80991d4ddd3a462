package monitor

// A fit is what a key and its value show of whether a literal can match. A greater one
// overrules a lesser: one value of the right kind outweighs any number of the wrong.
type fit uint8

const (
	noKey           fit = iota // nothing has matched the pattern
	keyOnly                    // a key has, but there is no value to judge
	noFields                   // the row is not JSON, or JSON of a kind that has no fields
	fieldMissing               // the row lacks the field, but a later one may have it
	fieldUndeclared            // the row's type lacks the field
	fieldEmpty                 // the field exists, and is null or left out
	wrongKind                  // the value is of a kind that the literal cannot match
	rightKind
)

// misfit reports whether the literal cannot match what was seen.
func (f fit) misfit() bool { return f == fieldMissing || f.lasting() }

// lasting reports whether f is a misfit that more rows of the same type would not overrule.
func (f fit) lasting() bool { return f == noFields || f == fieldUndeclared || f == wrongKind }

// A suspect is a literal of a valid predicate, as an audit sees it.
type suspect struct {
	Literal
	predicate string
	pattern   pattern
	path      path
}

// suspects returns p's literals, each once, or none if p is not valid.
func (p Predicate) suspects() (suspects []suspect) {
	if p.Validate() != nil {
		return nil
	}
	type identity struct {
		key, field, value string
		op                Op
	}
	seen := map[identity]bool{}
	for _, clause := range p.Clauses {
		for _, l := range clause {
			if id := (identity{l.Key, l.Field, l.Value, l.Op}); !seen[id] {
				seen[id] = true
				s := suspect{Literal: l, predicate: p.Name}
				if s.pattern, _ = parsePattern(l.Key); l.Field != "" {
					s.path, _ = parsePath(l.Field)
				}
				suspects = append(suspects, s)
			}
		}
	}
	return suspects
}

// fitOf judges a matching key's value, which is nil if the key is deleted. It never
// calls the literal's function.
func (s *suspect) fitOf(value []byte) fit {
	if value == nil {
		return keyOnly
	}
	row := parseJSON(value)
	field, steps := s.path.follow(row)
	switch kind := row.kind(); {
	case s.Field == "" && s.suits(kind, value):
		return rightKind
	case kind == jsonNull:
		return keyOnly
	case s.Field == "":
		return wrongKind
	case kind == notJSON, steps < len(s.path) && kind != jsonObject && kind != jsonArray:
		return noFields
	case steps < len(s.path):
		return fieldMissing
	case field.kind() == jsonNull:
		return fieldEmpty
	case s.suits(field.kind(), field.text()):
		return rightKind
	}
	return wrongKind
}

// suits reports whether the literal's comparison means something for a value of this kind.
func (s *suspect) suits(kind jsonKind, compared []byte) bool {
	if s.Op == OpPresent || s.Op == OpFunc {
		return true
	}
	if s.Op.orders() {
		_, numeric := number(compared)
		return numeric
	}
	wanted := parseJSON([]byte(s.Value)).kind()
	switch {
	case kind == wanted:
		return true
	case s.Field == "": // bytes that look like a number or a boolean may be any text
		return wanted == jsonNull || kind == notJSON || kind == jsonNumber || kind == jsonBoolean
	case kind == jsonNumber:
		_, numeric := number([]byte(s.Value))
		return numeric
	}
	return kind == jsonString
}
