package tulip_test

import (
	"fmt"
	"log"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/tulip"
)

// The paper's Figure 4: four servers and eight subsets, on a hash space of 1,024.
func Example() {
	layout, err := tulip.New([]coopcache.Member{{ID: "0"}, {ID: "1"}, {ID: "2"}, {ID: "3"}})
	if err != nil {
		log.Fatal(err)
	}
	for i, s := range layout.Subsets() {
		fmt.Printf("D%d [%d,%d] primary %s secondary %s\n", i, s.First>>54, s.Last>>54, s.Primary, s.Secondary)
	}
	// Output:
	// D0 [0,127] primary 0 secondary 3
	// D1 [128,255] primary 0 secondary 1
	// D2 [256,383] primary 1 secondary 0
	// D3 [384,511] primary 1 secondary 2
	// D4 [512,639] primary 2 secondary 1
	// D5 [640,767] primary 2 secondary 3
	// D6 [768,895] primary 3 secondary 2
	// D7 [896,1023] primary 3 secondary 0
}

// The paper's Figure 5: server 1' joins between 1 and 2, and no other receives anything.
func ExamplePlan() {
	members := []coopcache.Member{{ID: "1"}, {ID: "2"}, {ID: "3"}, {ID: "4"}}
	founders := tulip.WithFounders("1", "2", "3", "4")
	before, _ := tulip.New(members, founders)
	after, _ := tulip.New(append(members, coopcache.Member{ID: "1'"}), founders)

	steps, err := tulip.Plan(before, after)
	if err != nil {
		log.Fatal(err)
	}
	for _, step := range steps {
		for _, m := range step.Moves {
			fmt.Printf("%s copies [%d,%d] from %v\n", step.Member, m.First>>54, m.Last>>54, m.From)
		}
	}
	// Output:
	// 1' copies [85,127] from [1 4]
	// 1' copies [128,255] from [1 2]
	// 1' copies [256,383] from [2 1]
	// 1' copies [384,426] from [2 3]
}
