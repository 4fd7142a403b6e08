package control

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"
)

// HandleFolder adds a route, such as "/v1/checkpoint", that FetchFolder reads.
// open returns a flat folder that stays as it is until release is called.
func HandleFolder(s *Server, path string, access Access, open func(ctx context.Context, cut uint64) (dir string, release func(), err error)) {
	route(s, path, access, func(ctx context.Context, w http.ResponseWriter, request folderRequest) error {
		w.Header().Set("Content-Type", "application/octet-stream")
		out := &sender{w: stallWriter{w}}
		out.write([]byte{folderVersion})

		var dir string
		var release func()
		err := out.busy(func() (err error) {
			dir, release, err = open(ctx, request.Cut)
			return err
		})
		if err == nil {
			defer release()
			err = out.sendFolder(dir, request.Have)
		}
		if err != nil && !out.midFile {
			e := asError(err)
			message := e.Message[:min(len(e.Message), 4096)]
			frame := binary.LittleEndian.AppendUint16([]byte{frameFailed}, uint16(e.Code))
			out.write(append(binary.LittleEndian.AppendUint16(frame, uint16(len(message))), message...))
		}
		return nil
	})
}

// stallWriter fails when the receiver stops reading.
type stallWriter struct{ w http.ResponseWriter }

func (s stallWriter) Write(p []byte) (int, error) {
	conn := http.NewResponseController(s.w)
	if err := conn.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
		return 0, err
	}
	n, err := s.w.Write(p)
	if err != nil {
		return n, err
	}
	return n, conn.Flush()
}

type sender struct {
	w   io.Writer
	err error // the first failed write
	// midFile means that a frame is unfinished, so no other may follow.
	midFile bool
}

func (s *sender) write(p []byte) {
	if s.err == nil {
		_, s.err = s.w.Write(p)
	}
}

// busy runs slow work, and meanwhile shows the receiver that the sender is alive.
func (s *sender) busy(work func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	tick := time.NewTicker(stallTimeout / 8)
	defer tick.Stop()
	for {
		select {
		case err := <-done:
			return err
		case <-tick.C:
			s.write([]byte{frameWait})
		}
	}
}

func (s *sender) sendFolder(dir string, offered []File) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	have := make(map[string]File, len(offered))
	for _, f := range offered {
		have[f.Name] = f
	}
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil {
			return err
		}
		path := filepath.Join(dir, entry.Name())
		if !info.Mode().IsRegular() || !ValidName(info.Name()) {
			return fmt.Errorf("%s cannot be sent: only plainly named regular files can", path)
		}
		if err := s.sendFile(path, info, have[info.Name()]); err != nil {
			return err
		}
	}
	s.write(binary.LittleEndian.AppendUint32([]byte{frameEnd}, uint32(len(entries))))
	return s.err
}

func (s *sender) sendFile(path string, info os.FileInfo, theirs File) error {
	name := append([]byte{byte(len(info.Name()))}, info.Name()...)
	if theirs.Name != "" && theirs.Size == info.Size() {
		// Replicas number their files independently, so compare the contents and not just the name.
		var ours File
		if err := s.busy(func() (err error) { ours, err = Describe(path); return err }); err != nil {
			return err
		}
		if ours == theirs {
			s.write(append([]byte{frameReuse}, name...))
			return s.err
		}
	}
	s.write(binary.LittleEndian.AppendUint64(append([]byte{frameFile}, name...), uint64(info.Size())))
	s.midFile = true
	sent, err := describe(path, s.w)
	if err != nil {
		return err
	}
	sum, err := hex.DecodeString(sent.SHA256)
	if err != nil || sent.Size != info.Size() {
		return fmt.Errorf("%s changed while it was sent", path)
	}
	s.write(sum)
	s.midFile = false
	return s.err
}
