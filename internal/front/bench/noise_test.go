package bench

import (
	"bytes"
	"compress/flate"
	"errors"
	"testing"
)

func TestNeighbouringPayloadsDoNotCompress(t *testing.T) {
	const size, count = 1024, 256
	var packed bytes.Buffer
	w, err := flate.NewWriter(&packed, flate.BestCompression)
	if err != nil {
		t.Fatal(err)
	}
	noise := NewNoise(size)
	for range count {
		_, failure := w.Write(noise.Next(size))
		err = errors.Join(err, failure)
	}
	if err := errors.Join(err, w.Close()); err != nil || packed.Len() < size*count {
		t.Errorf("%d bytes became %d: %v", size*count, packed.Len(), err)
	}
}
