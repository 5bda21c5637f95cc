// Package compat tests the checkout against a release: that programs written for
// the release still work, and that what it stored still opens. Its tests are
// skipped unless -release names a commit. .ci/checks/compat runs them.
package compat
