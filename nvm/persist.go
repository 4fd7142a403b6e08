package nvm

const lineSize = 64

// Persister makes stores to mapped memory durable.
type Persister interface {
	// Flush starts writing back the cache lines that b touches.
	Flush(b []byte)
	// Fence returns once every earlier Flush is durable.
	Fence()
}
