// Package fuzz holds fuzz targets for the project's parsers. One that needs a
// package's internals lies beside them. An ordinary test run tries the seeds,
// and make fuzz searches further with every target.
package fuzz
