package record

// The most that a Config may ask for, and so that a record may hold.
const (
	MinChunkBytes = 1 << 10
	MaxChunkBytes = 4 << 20
	HeaderLimit   = 1 << 20
	VariantLimit  = 4096
)
