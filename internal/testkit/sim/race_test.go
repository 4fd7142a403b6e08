//go:build race

package sim

// The race detector makes a seed ten times slower, and has only one thread to watch.
const defaultSeeds = 10
