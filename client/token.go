package client

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Token stands for a point in one cluster's history. As text it can be passed to
// another process, whose causal reads then see all that this one saw. The zero
// Token covers nothing.
type Token struct {
	cluster uint64
	point   caller.Token
}

// Token covers everything that the client has written, read or observed.
func (c *Client) Token() Token { return Token{cluster: c.cluster, point: c.core.Token()} }

// Observe makes the client's later weak and causal reads see all that t covers.
func (c *Client) Observe(t Token) error {
	if t.cluster != c.cluster && t != (Token{}) {
		return fmt.Errorf("%w: it names %s, and this is %s", ErrForeignToken, config.FormatID(t.cluster), config.FormatID(c.cluster))
	}
	c.core.Observe(&t.point)
	return nil
}

// A token's text is the URL-safe base64 of
//
//	version u8 | cluster u64 | Vector | hybrid time u64, in version 2 | CRC32C u32
//
// The checksum keeps a mangled token from naming a point that is never reached.
const (
	tokenVersion = 1
	// Only a cluster that has been split has hybrid times, so any other's tokens suit the first release.
	timedTokenVersion = 2
)

func (t Token) String() string {
	p := t.point.Vector.Append(binary.LittleEndian.AppendUint64([]byte{tokenVersion}, t.cluster))
	if t.point.Time != 0 {
		p[0] = timedTokenVersion
		p = binary.LittleEndian.AppendUint64(p, t.point.Time)
	}
	return base64.RawURLEncoding.EncodeToString(binary.LittleEndian.AppendUint32(p, host.Checksum(0, p)))
}

// MarshalText returns the token as a short URL-safe string.
func (t Token) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

var (
	errNewerToken     = fmt.Errorf("%w: the token was written by a newer version of Eyewall", ErrInvalid)
	errMalformedToken = fmt.Errorf("%w: the token is malformed", ErrInvalid)
)

// unwrapToken returns the bytes of a token's text, of which there is at least one, without their checksum.
func unwrapToken(text []byte) ([]byte, error) {
	p, err := base64.RawURLEncoding.AppendDecode(nil, text)
	end := len(p) - 4
	if err != nil || end < 1 || binary.LittleEndian.Uint32(p[end:]) != host.Checksum(0, p[:end]) {
		return nil, fmt.Errorf("%w: not a token, or not all of one", ErrInvalid)
	}
	return p[:end], nil
}

// UnmarshalText reads what MarshalText wrote.
func (t *Token) UnmarshalText(text []byte) error {
	p, err := unwrapToken(text)
	switch {
	case err != nil:
		return err
	case p[0] == feedTokenMark+feedTokenVersion:
		return fmt.Errorf("%w: that token is from a watch, and not for causal reads", ErrInvalid)
	case p[0] != tokenVersion && p[0] != timedTokenVersion:
		return errNewerToken
	}
	d := wire.NewDecoder(p[1:])
	parsed := Token{cluster: d.U64(), point: caller.Token{Vector: d.Vector()}}
	if p[0] == timedTokenVersion {
		parsed.point.Time = d.U64()
	}
	if d.Err() != nil || d.Len() > 0 || parsed.point.Time > wire.MaxTime {
		return errMalformedToken
	}
	*t = parsed
	return nil
}
