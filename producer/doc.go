// Package producer is the map side of a shuffle. It takes records in any order,
// and writes them as a map output that shuffled serves and stock Hadoop reads.
//
// A [Writer] gathers records in a buffer of fixed size, sorts and spills it to
// disk whenever it is full, and merges the spills when the output is committed.
// An [OpaqueWriter] does the same for bytes in an engine's own encoding.
//
// An output is written in a directory that the daemon never serves, and appears
// whole, by one rename, or not at all.
//
// With [Writer.Resume], a retry carries on from where a failed attempt had got
// to. The package's only goroutine is the one that copies a [Task]'s input index.
package producer
