// Package fuzz holds a fuzz target for each of the project's parsers. An
// ordinary test run tries their seeds, and make fuzz searches further.
package fuzz
