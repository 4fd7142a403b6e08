// Package doze lets a port's Wake skip its system call unless Wait is really asleep.
package doze

import "sync/atomic"

const (
	awake = iota
	asleep
	woken
)

// State is shared by one sleeper and any number of wakers.
type State struct{ v atomic.Int32 }

// Begin reports whether the sleeper may sleep; it may not if it was woken
// since the last End. End must follow either way.
func (s *State) Begin() bool { return s.v.CompareAndSwap(awake, asleep) }

// End uses up every Wake so far.
func (s *State) End() { s.v.Store(awake) }

// Woken reports whether Wake was called since the last End.
func (s *State) Woken() bool { return s.v.Load() == woken }

// Wake reports whether the caller must interrupt the sleeper.
func (s *State) Wake() bool { return !s.Woken() && s.v.Swap(woken) == asleep }
