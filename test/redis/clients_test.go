package redis_test

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestStockClients(t *testing.T) {
	c := start(t, 3)
	tool := func(t *testing.T, stdin, name string, args ...string) rig.Result {
		cmd := exec.Command(name, append([]string{"-h", "127.0.0.1", "-p", port(addr(c, 2))}, args...)...)
		cmd.Stdin = strings.NewReader(stdin)
		return rig.Spawn(t, cmd).Wait()
	}

	t.Run("redis-cli", func(t *testing.T) {
		tool(t, "", "redis-cli", "set", "greeting", "hello").Want(t, 0, "OK")
		c.Run("get", "greeting").Want(t, 0, "hello")
		tool(t, "", "redis-cli", "-3", "get", "greeting").Want(t, 0, "hello")
		tool(t, "multi\nincr visits\nincrby visits 41\nexec\n", "redis-cli").Want(t, 0, "QUEUED\n1\n42\n")
		tool(t, "help msetnx\n", "redis-cli").Want(t, 0, "unless any exists")
		tool(t, "", "redis-cli", "info").Want(t, 0, "eyewall_version:")
		tool(t, "", "redis-cli", "-e", "expire", "greeting", "1").Want(t, 1, "expiry is not supported")

		var load, keys strings.Builder
		for i := range 500 {
			load.WriteString(encode("SET", fmt.Sprintf("piped:%03d", i), "x"))
			fmt.Fprintf(&keys, "piped:%03d\n", i)
		}
		tool(t, load.String(), "redis-cli", "--pipe").Want(t, 0, "errors: 0, replies: 500")
		if got := tool(t, "", "redis-cli", "--scan", "--pattern", "piped:*").Want(t, 0); got != keys.String() {
			t.Fatalf("--scan gave\n%s", got)
		}
	})

	t.Run("redis-benchmark", func(t *testing.T) {
		result := tool(t, "", "redis-benchmark", "-t", "ping,set,get,incr,mset", "-n", "2000", "-c", "10", "-P", "20", "--csv")
		result.Want(t, 0, `"PING_INLINE"`, `"PING_MBULK"`, `"SET"`, `"GET"`, `"INCR"`, `"MSET (10 keys)"`)
		if result.Stderr != "" {
			t.Errorf("it complained: %s", result.Stderr)
		}
		// Its clients may send a last pipeline beyond -n.
		if n, _ := strconv.Atoi(c.Must("get", "counter:__rand_int__")); n < 2000 || n > 2000+10*20 {
			t.Errorf("2000 increments made %d", n)
		}
	})

	for _, protocol := range []int{2, 3} {
		t.Run(fmt.Sprint("go-redis ", protocol), func(t *testing.T) {
			ctx, key := t.Context(), fmt.Sprint("go", protocol)
			client := goRedis(t, redis.Options{Addr: addr(c, protocol), Protocol: protocol, ClientName: "tester"})
			if err := client.Get(ctx, key).Err(); !errors.Is(err, redis.Nil) {
				t.Fatalf("a missing key gave %v", err)
			}
			if err := client.Set(ctx, key, 1, time.Hour).Err(); err == nil || client.Exists(ctx, key).Val() != 0 {
				t.Fatalf("a write with an expiry gave %v", err)
			}
			if !client.SetNX(ctx, key, 1, 0).Val() || client.SetNX(ctx, key, 2, 0).Val() {
				t.Fatal("SetNX must succeed once")
			}
			var sum *redis.IntCmd
			_, err := client.TxPipelined(ctx, func(p redis.Pipeliner) error {
				p.IncrBy(ctx, key, 10)
				sum = p.Decr(ctx, key)
				return nil
			})
			check(t, err)
			table, err := client.Command(ctx).Result()
			check(t, err)
			info, err := client.ClientInfo(ctx).Result()
			check(t, err)
			if sum.Val() != 10 || info.Name != "tester" || info.Resp != protocol || !table["get"].ReadOnly || table["mset"].StepCount != 2 {
				t.Fatalf("sum %v, client %+v, GET %+v", sum, info, table["get"])
			}
		})
	}

	t.Run("atomic across logs and replicas", func(t *testing.T) {
		ctx, keys := t.Context(), strings.Fields("a0 a1 a2 a3 a4 a5 a6 a7")
		var workers sync.WaitGroup
		for id := 1; id <= 3; id++ {
			writer, reader := goRedis(t, redis.Options{Addr: addr(c, id)}), goRedis(t, redis.Options{Addr: addr(c, id)})
			work := func(f func(i int) error) {
				workers.Go(func() {
					for i := range rig.Scale(60, 5000) {
						if err := f(i); err != nil {
							t.Error(err)
							return
						}
					}
				})
			}
			work(func(i int) error {
				pairs := map[string]string{}
				for _, key := range keys {
					pairs[key] = strconv.Itoa(id*1000 + i)
				}
				if i%5 == 0 {
					return errors.Join(writer.Del(ctx, keys...).Err(), writer.MSetNX(ctx, pairs).Err())
				}
				return writer.MSet(ctx, pairs).Err()
			})
			work(func(int) error {
				_, err := writer.TxPipelined(ctx, func(p redis.Pipeliner) error {
					for _, key := range keys {
						p.Incr(ctx, key)
					}
					return nil
				})
				return err
			})
			work(func(int) error {
				values, err := reader.MGet(ctx, keys...).Result()
				if len(slices.Compact(slices.Clone(values))) > 1 {
					return fmt.Errorf("a torn state: %v", values)
				}
				return err
			})
		}
		workers.Wait()
	})

	t.Run("a long pipeline survives a failover", func(t *testing.T) {
		const n = 20000
		leader := c.WaitLeader()
		client := dial(t, addr(c, c.Followers(leader)[0]))
		half := strings.Repeat(encode("INCR", "steps")+encode("GET", "steps"), n/2)
		client.send(half)
		c.Kill(leader)
		client.send(half)
		for i := 1; i <= n; i++ {
			if got, want := client.reply()+client.reply(), fmt.Sprintf(":%d\r\n%s", i, bulk(strconv.Itoa(i))); got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		}
	})
}
