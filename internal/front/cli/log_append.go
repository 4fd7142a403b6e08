package cli

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

// sniffSize is how much of the input, beyond its first line, is looked at to tell its encoding.
const sniffSize = 4 << 10

// lineAppender turns the lines of a file into records.
type lineAppender struct {
	raw, text bool
	// add appends one record, and does not keep it.
	add func(record []byte) error
	// notes takes remarks about the input.
	notes io.Writer
}

func logAppendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "append NAME [FILE|-]", Short: "Append a record per line", Args: cobra.RangeArgs(1, 2),
		Long: `Append a record per line, in order and each exactly once. A record is the
line's bytes without the final newline: carriage returns, empty lines and bytes
that are not text are kept. "log read" ends every record with a newline, so to
get back a file whose last line has none, use --raw on both commands.

Text in UTF-16 would be split inside characters, so it needs --text or --raw.`,
	}
	var a lineAppender
	cmd.Flags().BoolVar(&a.raw, "raw", false, "keep each line's newline in its record")
	cmd.Flags().BoolVar(&a.text, "text", false, "read UTF-8 or UTF-16 with any line ending, and store UTF-8 with no byte-order mark or carriage return")
	fence := cmd.Flags().Bool("fence", false, "take the stream over first, so that other writers' appends fail")
	return withStream(cmd, func(cmd *cobra.Command, s *client.Stream, args []string) error {
		path := "-"
		if len(args) > 0 {
			path = args[0]
		}
		l := startLoad(cmd, "appended", "records")
		done := func(_ uint64, err error) { l.done(err) }
		a.notes, a.add = cmd.ErrOrStderr(), func(record []byte) error {
			return l.submit(len(record), func() error { return s.AppendAsync(l.ctx, record, done) })
		}
		return l.finish(readInput(l.ctx, cmd, path, func(name string, r io.Reader) error {
			if *fence {
				w, err := s.Fence(l.ctx)
				if err != nil {
					return err
				}
				s = w.Stream
			}
			if a.text {
				return a.appendText(name, r)
			}
			return a.appendBytes(name, r)
		}))
	})
}

func (a *lineAppender) appendText(name string, r io.Reader) error {
	var ending, record []byte
	if a.raw {
		ending = []byte("\n")
	}
	lines := textfile.NewLines(name, r, client.MaxValue-len(ending))
	for lines.NextAny() {
		record = append(append(record[:0], lines.Bytes()...), ending...)
		if err := a.add(record); err != nil {
			return err
		}
	}
	return lines.Err()
}

func (a *lineAppender) appendBytes(name string, r io.Reader) error {
	lines := bufio.NewReaderSize(r, client.MaxValue+1)
	for number := 1; ; number++ {
		record, readErr := lines.ReadSlice('\n')
		ended := errors.Is(readErr, io.EOF)
		if ended && len(record) == 0 {
			return nil
		}
		if number == 1 && !a.raw {
			// Only what has arrived: on a pipe, more may be long in coming.
			rest, _ := lines.Peek(min(lines.Buffered(), sniffSize))
			if err := a.inspect(name, record, rest); err != nil {
				return err
			}
		}
		if !a.raw {
			record = bytes.TrimSuffix(record, []byte("\n"))
		}
		switch {
		case len(record) > client.MaxValue:
			return &textfile.Error{Name: name, Line: number, Err: errors.New("the record is over the limit of 4 MiB")}
		case readErr != nil && !ended:
			return &textfile.Error{Name: name, Err: readErr}
		}
		if err := a.add(record); err != nil || ended {
			return err
		}
	}
}

// inspect refuses text that splitting at the byte 0x0A would garble, since a record cannot be
// taken back. Of what editors add unseen it only warns, because programs rely on getting it back.
func (a *lineAppender) inspect(name string, first, rest []byte) error {
	if encoding := textfile.WideEncoding(slices.Concat(first, rest)); encoding != "" {
		advice := "pass --text to store its lines as UTF-8"
		if strings.HasPrefix(encoding, "UTF-32") {
			advice = "save it as UTF-8"
		}
		return &textfile.Error{Name: name, Err: fmt.Errorf("the text is in %s, and would be split inside characters: %s, or pass --raw to keep every byte", encoding, advice)}
	}
	if !utf8.Valid(first) {
		return nil
	}
	if bytes.HasPrefix(first, []byte("\ufeff")) {
		fmt.Fprintf(a.notes, "note: %s starts with a byte-order mark, which the first record keeps; --text drops it\n", name)
	}
	if bytes.HasSuffix(first, []byte("\r\n")) {
		fmt.Fprintf(a.notes, "note: %s has CRLF line endings, so records end in a carriage return; --text drops it\n", name)
	} else if bytes.Contains(first, []byte("\r")) && !bytes.HasSuffix(first, []byte("\n")) {
		fmt.Fprintf(a.notes, "note: %s has carriage returns and no newline, so it is one record; --text splits it\n", name)
	}
	return nil
}
