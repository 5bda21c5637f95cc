// Package field reads and stores HTTP fields: lists, dates, lengths, and a whole
// header as one block of bytes. It knows nothing of caching.
package field
