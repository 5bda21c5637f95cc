// Package record lays out what the HTTP cache keeps in a store: keys, records and
// chunks. These bytes outlive a release; docs/formats.md describes them.
package record
