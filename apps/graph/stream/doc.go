// Package stream feeds a stored graph with changes.
//
// A [Source] gives changes in order: [File] and [Read] take them from text as it arrives, and a
// [Churn] makes them up. [Apply] commits them, and promises that what it has committed is always
// a prefix of the stream. docs/formats.md describes the text.
package stream
