package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/coopcache/coopcache/internal/testcert"
	"github.com/coopcache/coopcache/internal/testenv"
)

const deployDir = "../../deploy/"

func readDeployed(t *testing.T, name string) string {
	text, err := os.ReadFile(deployDir + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

type probe struct {
	HTTPGet   struct{ Path, Port string } `yaml:"httpGet"`
	TCPSocket struct{ Port string }       `yaml:"tcpSocket"`
}

type container struct {
	Args []string
	Env  []struct {
		Name      string
		ValueFrom struct {
			FieldRef struct {
				FieldPath string `yaml:"fieldPath"`
			} `yaml:"fieldRef"`
		} `yaml:"valueFrom"`
	}
	Ports []struct {
		Name   string
		Number string `yaml:"containerPort"`
	}
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
	Readiness probe `yaml:"readinessProbe"`
	Liveness  probe `yaml:"livenessProbe"`
}

// A statefulSet does for the manifest what Kubernetes would. Each pod has a loopback
// address in place of a network, and a directory in place of a file system.
type statefulSet struct {
	t *testing.T
	container
	headless string
	volumes  map[string]map[string]string // files by volume
	ips      []string
	roots    []string
}

func readManifest(t *testing.T, origin string) *statefulSet {
	s := &statefulSet{t: t, volumes: map[string]map[string]string{"secrets": {"array.secret": "the secret of this array", "admin.token": "token"}}}
	for in := yaml.NewDecoder(strings.NewReader(strings.ReplaceAll(readDeployed(t, "kubernetes.yaml"), "http://origin:3000", origin))); ; {
		var object struct {
			Kind     string
			Metadata struct{ Name string }
			Data     map[string]string
			Spec     struct {
				Replicas int
				NotReady bool `yaml:"publishNotReadyAddresses"`
				Template struct {
					Spec struct{ Containers []container }
				}
			}
		}
		switch err := in.Decode(&object); {
		case errors.Is(err, io.EOF):
			return s
		case err != nil:
			t.Fatal(err)
		case object.Kind == "ConfigMap":
			s.volumes["config"] = object.Data
		case object.Kind == "Service" && object.Spec.NotReady:
			s.headless = object.Metadata.Name
		case object.Kind == "StatefulSet":
			s.container = object.Spec.Template.Spec.Containers[0]
			for range object.Spec.Replicas {
				s.ips, s.roots = append(s.ips, ""), append(s.roots, t.TempDir())
			}
		}
	}
}

// start gives the pod a new address each time, as Kubernetes does.
func (s *statefulSet) start(pod int) *process {
	ip := fmt.Sprintf("127.%d.%d.%d", 100+rand.IntN(100), rand.IntN(256), 1+pod)
	s.ips[pod] = ip
	inRoot := strings.NewReplacer(" /var/", " "+s.roots[pod]+"/var/", "=/etc/", "="+s.roots[pod]+"/etc/")
	for _, mount := range s.Mounts {
		if err := os.MkdirAll(s.roots[pod]+mount.Path+"/lost+found", 0o700); err != nil {
			s.t.Fatal(err)
		}
		for name, text := range s.volumes[mount.Name] {
			writeConfig(s.t, filepath.Join(s.roots[pod], mount.Path, name), "%s", inRoot.Replace(text))
		}
	}
	fields := map[string]string{"metadata.name": fmt.Sprint("coopcache-", pod), "metadata.namespace": "default", "status.podIP": ip}
	var args []string
	for _, arg := range s.Args {
		for _, variable := range s.Env {
			arg = strings.ReplaceAll(arg, "$("+variable.Name+")", fields[variable.ValueFrom.FieldRef.FieldPath])
		}
		arg = inRoot.Replace(strings.Replace(arg, "=:", "="+ip+":", 1))
		if port, ok := strings.CutPrefix(arg, "-join="+s.headless+":"); ok {
			arg = "-join=" + strings.Join(slices.DeleteFunc(slices.Clone(s.ips), func(ip string) bool { return ip == "" }), ":"+port+",") + ":" + port
		} else if strings.HasPrefix(arg, "-join") {
			s.t.Fatalf("%s does not name the headless service", arg)
		}
		args = append(args, arg)
	}
	p := startProcess(s.t, args...)
	p.addr("listen")
	return p
}

func (s *statefulSet) addr(pod int, portName string) string {
	for _, port := range s.Ports {
		if port.Name == portName {
			return net.JoinHostPort(s.ips[pod], port.Number)
		}
	}
	s.t.Fatalf("no port is named %q", portName)
	return ""
}

// bearer adds the admin token to each request.
type bearer string

func (b bearer) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Authorization", "Bearer "+string(b))
	return testClient.Transport.RoundTrip(r)
}

func (s *statefulSet) awaitProbes() {
	for pod := range s.ips {
		testenv.Eventually(s.t, "the pod is ready, and sees the others", func() bool {
			_, _, unready := request(http.MethodGet, "http://"+s.addr(pod, s.Readiness.HTTPGet.Port)+s.Readiness.HTTPGet.Path)
			_, page, _ := requestBy(&http.Client{Transport: bearer("token")}, http.MethodGet, "http://"+s.addr(pod, "admin")+"/metrics")
			return unready == nil && bytes.Contains(page, fmt.Appendf(nil, "\ncoopcache_array_members_up %d\n", len(s.ips)))
		})
		conn, err := net.Dial("tcp", s.addr(pod, s.Liveness.TCPSocket.Port))
		if err != nil {
			s.t.Fatal(err)
		}
		conn.Close()
	}
}

func TestKubernetesManifestFormsAnArrayThatOutlastsARollingRestart(t *testing.T) {
	waitsForTimers(t)
	const objects = 200
	origin := startCountingOrigin(t)
	set := readManifest(t, origin.URL)
	var pods []*process
	for pod := range set.ips {
		pods = append(pods, set.start(pod))
	}
	set.awaitProbes()
	origin.pass(t, objects, pods...)
	for pod := len(pods) - 1; pod >= 0; pod-- {
		pods[pod].stop()
		pods[pod] = set.start(pod)
		set.awaitProbes()
	}
	// On a busy machine a call between members may time out, which costs a miss.
	if misses := origin.pass(t, objects, pods[2], pods[0], pods[1]); misses > objects/20 || pods[0].addr("listen") != set.addr(0, "http") {
		t.Errorf("%d of %d objects were lost, or the clients' port is not the one declared", misses, objects)
	}
	if _, _, err := request(http.MethodPost, "http://"+set.addr(0, "admin")+"/purge?tag=a"); err == nil || !strings.Contains(err.Error(), "401") {
		t.Errorf("a purge without the token: %v", err)
	}
}

func TestSystemdUnitIsValidAndItsCommandsRun(t *testing.T) {
	origin, dir := startCountingOrigin(t), t.TempDir()
	file := writeConfig(t, filepath.Join(dir, "edge.yaml"), "{listen: '127.0.0.1:0', origin: %s}", origin.URL)
	self, _ := os.Executable()
	unit := strings.NewReplacer("/usr/local/bin/coopcache", self, "/etc/coopcache/edge.yaml", file).Replace(readDeployed(t, "coopcache.service"))
	args := func(key string) []string {
		return strings.Fields(regexp.MustCompile(key + `=\S+(.*)`).FindStringSubmatch(unit)[1])
	}
	service := startProcess(t, args("ExecStart")...)
	origin.pass(t, 1, service)
	startProcess(t, args("ExecReload")...).wantCleanExit()
	service.stop()

	// It only warns of a key that it does not know.
	out, err := exec.Command(testenv.Program(t, "systemd-analyze"), "verify", writeConfig(t, filepath.Join(dir, "coopcache.service"), "%s", unit)).CombinedOutput()
	if err != nil || bytes.Contains(out, []byte("coopcache.service")) {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestAlertsUseMetricsThatExistAndPromtoolAcceptsBoth(t *testing.T) {
	origin, pair := startCountingOrigin(t), testcert.NewAuthority(t).Issue("site.test")
	file := writeConfig(t, filepath.Join(t.TempDir(), "edge.yaml"), "tls: {listen: '127.0.0.1:0', certificates: [{cert: %s, key: %s}]}", pair.CertFile, pair.KeyFile)
	proxy := startProxy(t, origin.URL, "-config", file, "-disk", t.TempDir(), "-peer-listen", "127.0.0.1:0", "-gossip-listen", "127.0.0.1:0")
	origin.pass(t, 10, proxy)
	_, page, err := request(http.MethodGet, proxy.url("admin", "/metrics"))
	for _, name := range regexp.MustCompile(`coopcache_\w+`).FindAllString(readDeployed(t, "alerts.yaml"), -1) {
		if !regexp.MustCompile(`\n` + name + `[ {]`).Match(page) {
			t.Errorf("no %s in /metrics (%v)", name, err)
		}
	}
	for _, args := range []string{"check rules --lint-fatal " + deployDir + "alerts.yaml", "test rules " + deployDir + "alerts_test.yaml", "check metrics"} {
		promtool := exec.Command(testenv.Program(t, "promtool"), strings.Fields(args)...)
		promtool.Stdin = bytes.NewReader(page)
		if out, err := promtool.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
}
