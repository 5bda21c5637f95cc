package otelcache_test

import (
	"context"
	"fmt"
	"log"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	otelcache "github.com/coopcache/coopcache/contrib/otel"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/typed"
)

func ExampleInstruments_Typed() {
	spans := tracetest.NewSpanRecorder()
	in, err := otelcache.New(otelcache.Config{TracerProvider: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))})
	if err != nil {
		log.Fatal(err)
	}
	memory, err := store.NewMemory(store.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer memory.Close()
	lengths, err := typed.New(typed.Config[int]{
		Cache: memory, Name: "lengths", Hooks: in.Typed(),
		Load: func(_ context.Context, key string) (int, error) { return len(key), nil },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer lengths.Close()

	fmt.Println(lengths.Get(context.Background(), "four"))
	for _, span := range spans.Ended() {
		fmt.Println(span.Name())
	}
	// Output:
	// 4 <nil>
	// load lengths
	// get lengths
}
