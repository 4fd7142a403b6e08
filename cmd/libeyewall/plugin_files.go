package main

// #include "glue.h"
// #include "bridge.h"
import "C"

import (
	"io"
	"unsafe"
)

// Both modes of the plugin hand out these. It is the only caller, so nothing checks for NULL.
type (
	fileWriter interface {
		io.WriteCloser
		Sync() error
		Truncate(size uint64) error
	}
	fileReader interface {
		io.Closer
		Fill(p []byte) (int, error)
	}
)

var (
	writers = newTable[fileWriter]("file")
	readers = newTable[fileReader]("file")
)

// fillNames ends each name with a slash.
func fillNames(out *C.eyewall_buffer, names []string) error {
	var joined []byte
	for _, name := range names {
		joined = append(append(joined, name...), '/')
	}
	return fill(out, joined)
}

//export eyewall_file_sync
func eyewall_file_sync(writer C.uint64_t) C.eyewall_code {
	return writers.with(writer, nil, fileWriter.Sync)
}

//export eyewall_file_write
func eyewall_file_write(writer C.uint64_t, data C.eyewall_bytes) C.eyewall_code {
	return writers.with(writer, nil, func(w fileWriter) error {
		_, err := w.Write(unsafe.Slice((*byte)(data.data), data.size))
		return err
	})
}

//export eyewall_file_truncate
func eyewall_file_truncate(writer, size C.uint64_t) C.eyewall_code {
	return writers.with(writer, nil, func(w fileWriter) error { return w.Truncate(uint64(size)) })
}

//export eyewall_file_close_writer
func eyewall_file_close_writer(writer C.uint64_t) C.eyewall_code {
	return writers.close(writer, fileWriter.Close)
}

//export eyewall_file_read
func eyewall_file_read(reader C.uint64_t, into *C.char, size C.size_t, got *C.size_t) C.eyewall_code {
	return readers.with(reader, nil, func(r fileReader) error {
		n, err := r.Fill(unsafe.Slice((*byte)(unsafe.Pointer(into)), size))
		*got = C.size_t(n)
		return err
	})
}

//export eyewall_file_close_reader
func eyewall_file_close_reader(reader C.uint64_t) C.eyewall_code {
	return readers.close(reader, fileReader.Close)
}
