package chunks

import (
	"context"
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
)

// Chunks are moved in steps no larger than this, because writes wait while a step's keys are looked
// up.
const (
	stepBytes  = 1 << 20
	stepChunks = 128
)

// evacuate moves the live chunks out of some files, and returns those that have none left.
// It goes in key order, so each stream's chunks end up side by side.
func (c *collector) evacuate(ctx context.Context, victims []File) (emptied []File, err error) {
	damage := make(map[File]error, len(victims)) // nil for a victim without damage
	for _, file := range victims {
		damage[file] = nil
	}
	c.Seal(victims...)
	r := Reader{Dir: c.config.Dir}
	defer r.Close()
	var step move
	err = Walk(c.index, nil, func(page Page) error {
		for _, chunk := range page.Chunks {
			if _, victim := damage[chunk.File]; !victim {
				continue
			}
			value, err := c.read(&r, chunk)
			if errors.Is(err, host.ErrDamaged) { // it stays for repair
				damage[chunk.File] = err
				continue
			} else if err != nil {
				return err
			}
			step.chunks, step.data = append(step.chunks, chunk), append(step.data, value...)
			if len(step.data) >= stepBytes || len(step.chunks) == stepChunks {
				if err := c.commitMove(ctx, &step); err != nil {
					return err
				}
			}
		}
		return c.commitMove(ctx, &step)
	})
	if err != nil {
		return nil, err
	}
	for file, failure := range damage {
		if failure == nil {
			emptied = append(emptied, file)
		} else {
			err = failure
		}
	}
	return emptied, err
}

// Seal makes sure that the files get no more chunks.
func (s *Store) Seal(files ...File) {
	s.mover.Lock()
	defer s.mover.Unlock()
	s.writer.Lock()
	defer s.writer.Unlock()
	for _, a := range []*appender{&s.hot, &s.cold} {
		if slices.Contains(files, a.number) {
			a.seal()
		}
	}
}

// move is chunks that have been read, with their bytes end to end.
type move struct {
	chunks []Chunk
	data   []byte
}

// commitMove appends the chunks to the cold file, points their keys there, and empties m.
func (s *Store) commitMove(ctx context.Context, m *move) (err error) {
	chunks, data := m.chunks, m.data
	m.chunks, m.data = chunks[:0], data[:0]
	if len(chunks) == 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	s.mover.Lock()
	defer s.mover.Unlock()
	moved := make([]Ref, len(chunks))
	for i, c := range chunks {
		if moved[i], err = s.cold.add(data[:c.Size], c.Ref); err != nil {
			return err
		}
		data = data[c.Size:]
	}
	if err := s.cold.flush(); err != nil {
		return err
	}

	s.writer.Lock()
	defer s.writer.Unlock()
	s.batch.Reset()
	for i, c := range chunks {
		// Skip a key that was deleted or overwritten since the walk, or its old value would come back.
		if current, err := s.Current(c); err != nil {
			return err
		} else if current {
			s.ref = moved[i].append(s.ref[:0])
			s.batch.Put(store.Streams, c.Key, s.ref)
		}
	}
	return s.index.Write(&s.batch)
}
