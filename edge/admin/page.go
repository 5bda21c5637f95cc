package admin

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"io"
	"net/http"
	"strings"
)

// The page is one response, and draws everything from /status.
var (
	//go:embed page/page.html
	pageHTML string
	//go:embed page/page.css
	pageStyle string
	//go:embed page/page.js
	pageScript string
)

var (
	page = strings.NewReplacer("/*style*/", unixLines(pageStyle), "/*script*/", unixLines(pageScript)).Replace(pageHTML)

	// pagePolicy lets nothing run or load but the page's own script and style.
	pagePolicy = "default-src 'none'; connect-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'; " +
		"style-src " + hashSource(pageStyle) + "; script-src " + hashSource(pageScript)
)

// unixLines does what a browser does before it hashes, in case a checkout has changed the line ends.
func unixLines(text string) string { return strings.ReplaceAll(text, "\r\n", "\n") }

func hashSource(text string) string {
	sum := sha256.Sum256([]byte(unixLines(text)))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func writePage(w http.ResponseWriter, status int) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", pagePolicy)
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, page) // fails only if the client has gone
}
