package main

// #include "glue.h"
import "C"

import (
	"fmt"
	"sync"
	"sync/atomic"
)

// lastID serves all tables and is never reused, so a stale handle finds nothing.
var lastID atomic.Uint64

// table holds the objects of one kind that C has handles to.
type table[T any] struct {
	kind string
	mu   sync.RWMutex
	open map[C.uint64_t]T
}

func newTable[T any](kind string) *table[T] {
	return &table[T]{kind: kind, open: map[C.uint64_t]T{}}
}

func (t *table[T]) add(object T) C.uint64_t {
	id := C.uint64_t(lastID.Add(1))
	t.mu.Lock()
	defer t.mu.Unlock()
	t.open[id] = object
	return id
}

func (t *table[T]) get(id C.uint64_t) (T, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.find(id)
}

func (t *table[T]) find(id C.uint64_t) (T, error) {
	object, ok := t.open[id]
	if !ok {
		return object, fmt.Errorf("the %s %w", t.kind, errNotOpen)
	}
	return object, nil
}

// with is the body of an exported function that works on a handle. It runs only
// if the arguments, which may be nil, were good.
func (t *table[T]) with(id C.uint64_t, a *arguments, body func(T) error) C.eyewall_code {
	return call(func() error {
		object, err := t.get(id)
		if err != nil {
			return err
		}
		if a != nil && a.err != nil {
			return a.err
		}
		return body(object)
	})
}

// close removes a handle, and has the one caller who did so release its object.
func (t *table[T]) close(id C.uint64_t, release func(T) error) C.eyewall_code {
	return call(func() error {
		t.mu.Lock()
		object, err := t.find(id)
		delete(t.open, id)
		t.mu.Unlock()
		if err != nil || release == nil {
			return err
		}
		return release(object)
	})
}
