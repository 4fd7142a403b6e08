// Package hotset keeps a cache's keys in a folder, so that it starts warm.
//
// It keeps no values. The cluster has no versions, so checking a value would cost it the same read as
// sending one. A file that is old or wrong thus costs only misses.
package hotset

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// The file is one or more blocks, each a host.Frame with this body:
//
//	key with a varint length...
const (
	fileName  = "hot-keys"
	blockSize = 32 << 10
	bodySize  = blockSize - 16
)

var frame = host.Frame{Magic: "EYEWHOTK", Version: 1}

func write(path string, keys iter.Seq[string]) error {
	return durable.Replace(path, func(file io.Writer) error {
		out, block := bufio.NewWriterSize(file, 8*blockSize), make([]byte, blockSize)
		var body []byte
		flush := func(n int) {
			frame.Put(block, body[:n])
			_, _ = out.Write(block) // Flush reports it
			body = body[:copy(body, body[n:])]
		}
		for key := range keys {
			whole := len(body)
			if body = wire.AppendBytes(body, []byte(key)); len(body) > bodySize {
				flush(whole)
			}
		}
		flush(len(body))
		return out.Flush()
	})
}

// read visits a file's keys until visit returns false. It passes over damaged blocks, and reports them at the end.
func read(path string, visit func(key string) bool) (damage error) {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	for block, n := make([]byte, blockSize), 0; ; n++ {
		size, err := io.ReadFull(file, block)
		switch {
		case errors.Is(err, io.EOF) && n > 0:
			return damage
		case err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
			return err
		}
		body, err := frame.Get(block[:size])
		if errors.Is(err, host.ErrNewerFormat) {
			return fmt.Errorf("%s: %w", path, err)
		}
		if err != nil {
			damage = fmt.Errorf("block %d of %s: %w", n, path, err)
		}
		for d := wire.NewDecoder(body); d.Len() > 0; {
			if key := d.Bytes(); d.Err() == nil && len(key) <= wire.MaxKey && !visit(string(key)) {
				return damage
			}
		}
	}
}
