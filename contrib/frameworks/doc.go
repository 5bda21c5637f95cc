// Package frameworks holds only tests. They run one suite through each recipe of
// docs/recipes.md, and through the other wirings that a new user would try.
package frameworks
