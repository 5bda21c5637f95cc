package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	simreport "github.com/coopcache/coopcache/sim/report"
)

// checkReportPath fails now, rather than after the runs, if the report cannot be written. It leaves the path as it was.
func checkReportPath(path string) error {
	if path == "" {
		return nil
	}
	_, err := os.Stat(path)
	absent := errors.Is(err, fs.ErrNotExist)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return fmt.Errorf("-html: %w", err)
	}
	f.Close()
	if absent {
		return os.Remove(path)
	}
	return nil
}

// writeSimPage leaves the file as it was unless the page is whole.
func writeSimPage(ctx context.Context, path string, r *simreport.Report) error {
	var page bytes.Buffer
	if err := r.WriteHTML(ctx, &page); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o666)
}
