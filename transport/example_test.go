package transport_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"time"

	"github.com/coopcache/coopcache/transport"
)

func shout(_ context.Context, req transport.Message) (transport.Message, error) {
	return transport.Message{Body: bytes.ToUpper(req.Body)}, nil
}

func ExampleListen() {
	secret := []byte(rand.Text())
	server, err := transport.Listen(transport.Config{Secret: secret})
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()
	if err := server.Handle(transport.ServiceUser, shout); err != nil {
		log.Fatal(err)
	}

	client, err := transport.Listen(transport.Config{Secret: secret, DialOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	reply, err := client.Call(context.Background(), server.Addr(), transport.Request{
		Service: transport.ServiceUser,
		Message: transport.Message{Body: []byte("hello")},
	})
	fmt.Println(string(reply.Body), err)
	// Output: HELLO <nil>
}

func ExampleNetwork() {
	network, err := transport.NewNetwork(transport.NetworkConfig{Sequential: true, Delay: 10 * time.Millisecond})
	if err != nil {
		log.Fatal(err)
	}
	defer network.Close()
	a, _ := network.Listen("a")
	b, _ := network.Listen("b")
	if err := b.Handle(transport.ServiceUser, shout); err != nil {
		log.Fatal(err)
	}

	var watch transport.Stopwatch
	ctx := transport.WithStopwatch(context.Background(), &watch)
	call := func() {
		_, err := a.Call(ctx, "b", transport.Request{Service: transport.ServiceUser, Timeout: time.Second})
		fmt.Println(watch.Reset(), err)
	}
	call()
	network.Isolate("b")
	call()
	network.Crash("b")
	call()
	// Output:
	// 20ms <nil>
	// 1s transport: call timed out: no reply from b in 1s
	// 0s transport: peer unreachable: nothing listens at b
}
