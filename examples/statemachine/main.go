// Statemachine embeds a replica whose state is a tally of words, kept in a Go
// map and not in RocksDB. It counts the words on its command line.
//
//	eyewall init --dir tally --replicas 1
//	go run ./examples/statemachine tally/1 to be or not to be
package main

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/node"
)

// tally is a node.StateMachine. Commands for different words commute, as they must.
type tally struct{ counts map[string]int }

func (t *tally) Apply(_ int, word []byte) []byte {
	t.counts[string(word)]++
	return t.Query(word)
}

func (t *tally) Query(word []byte) []byte { return []byte(strconv.Itoa(t.counts[string(word)])) }

func (t *tally) Save(w io.Writer) error { return gob.NewEncoder(w).Encode(t.counts) }

func (t *tally) Restore(r io.Reader) error {
	t.counts = map[string]int{}
	if err := gob.NewDecoder(r).Decode(&t.counts); !errors.Is(err, io.EOF) {
		return err
	}
	return nil // nothing has been saved yet
}

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: statemachine REPLICA-FOLDER WORD...")
	}
	if err := run(context.Background(), os.Args[1], os.Args[2:], os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string, words []string, out io.Writer) (err error) {
	n, err := node.Open(node.Config{Dir: dir, StateMachine: new(tally)})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Close()) }()
	c, err := n.Client()
	if err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for _, word := range words {
		// The word is both the key, which picks the log, and the command.
		count, err := c.Command(ctx, []byte(word), []byte(word))
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s: %s\n", word, count)
	}
	first := []byte(words[0])
	count, err := c.Query(ctx, client.Linearizable, first, first)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%q has been counted %s times\n", first, count)
	return nil
}
