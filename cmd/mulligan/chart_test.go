package main

// This file stands in for Kubernetes. It renders the Helm chart, and runs each container's command as a local process.

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	goruntime "runtime"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"
)

// A manifest has what this test uses of any Kubernetes object.
type manifest struct {
	Kind     string
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct {
		Replicas, Parallelism, MaxUnavailable int
		ServiceName                           string
		VolumeClaimTemplates                  []manifest
		Template                              struct{ Spec podSpec }
	}
}

type podSpec struct {
	Containers                []container
	TopologySpreadConstraints []struct{ TopologyKey string }
	Volumes                   []struct {
		Name      string
		ConfigMap struct{ Name string }
		Secret    struct{ SecretName string }
	}
}

type container struct {
	Args []string
	Env  []struct {
		Name      string
		ValueFrom struct{ FieldRef struct{ FieldPath string } }
	}
	Ports []struct {
		Name          string
		ContainerPort int
	}
	VolumeMounts                  []struct{ Name, MountPath string }
	LivenessProbe, ReadinessProbe httpProbe
}

type httpProbe struct{ HTTPGet struct{ Path, Port string } }

// A release is the rendered chart, with the secrets that it expects.
type release struct {
	liveCluster
	objects map[string]manifest // by kind and name, as in "Job/prod-job"
	secrets map[string]map[string]string
	ips     map[string]string // of the servers, by their names in DNS
}

func newRelease(t *testing.T, values string) release {
	r := release{liveCluster: newLiveCluster(t), objects: map[string]manifest{}, ips: map[string]string{}}
	chart := filepath.Join(deployDir, "chart")
	r.output("helm", "lint", "--strict", chart, "--set", values)
	for document := range strings.SplitSeq(r.output("helm", "template", "prod", chart, "--set", values), "---\n") {
		var m manifest
		r.check(yaml.Unmarshal([]byte(document), &m))
		r.objects[m.Kind+"/"+m.Metadata.Name] = m
		for i := range m.Spec.Replicas {
			r.ips[podName(m, i)] = fmt.Sprint("127.0.0.", 2+len(r.ips))
		}
	}
	writer := filepath.Join(t.TempDir(), "writer")
	r.expect(0, "cluster certs issue jobs --role writer --out "+writer, "Issued")
	r.secrets = map[string]map[string]string{
		"mulligan-server": r.readFiles(filepath.Join(filepath.Dir(r.file), "tls"), "ca.pem", "server.pem", "server-key.pem"),
		"mulligan-client": r.readFiles(writer, "ca.pem", "client.pem", "client-key.pem"),
	}
	return r
}

func podName(set manifest, index int) string {
	return fmt.Sprintf("%s-%d.%s.default.svc.cluster.local", set.Metadata.Name, index, set.Spec.ServiceName)
}

func (r release) readFiles(dir string, names ...string) map[string]string {
	files := map[string]string{}
	for _, name := range names {
		text, err := os.ReadFile(filepath.Join(dir, name))
		r.check(err)
		files[name] = string(text)
	}
	return files
}

// A pod has a directory in place of its file system, and an address on loopback.
type pod struct {
	container
	ip   string
	args []string
}

// schedule fills the volumes of an object's pod, and works out its command.
func (r release) schedule(owner manifest, index int) pod {
	spec, root := owner.Spec.Template.Spec, r.TempDir()
	p := pod{container: spec.Containers[0], ip: r.ips[podName(owner, index)]}
	fields := map[string]string{"status.podIP": p.ip, "metadata.labels['apps.kubernetes.io/pod-index']": fmt.Sprint(index)}
	var pairs []string
	for _, variable := range p.Env {
		pairs = append(pairs, "$("+variable.Name+")", fields[variable.ValueFrom.FieldRef.FieldPath])
	}
	for name, ip := range r.ips {
		pairs = append(pairs, name, ip)
	}
	volumes := map[string]map[string]string{}
	for _, claim := range owner.Spec.VolumeClaimTemplates {
		volumes[claim.Metadata.Name] = map[string]string{}
	}
	for _, v := range spec.Volumes {
		volumes[v.Name] = r.secrets[v.Secret.SecretName]
		if v.ConfigMap.Name != "" {
			volumes[v.Name] = r.objects["ConfigMap/"+v.ConfigMap.Name].Data
		}
	}
	for _, mount := range p.VolumeMounts {
		pairs = append(pairs, mount.MountPath, filepath.Join(root, mount.MountPath))
	}
	local := strings.NewReplacer(pairs...)

	for _, mount := range p.VolumeMounts {
		if volumes[mount.Name] == nil {
			r.Fatalf("%s mounts %q, which is no volume", owner.Metadata.Name, mount.Name)
		}
		dir := filepath.Join(root, mount.MountPath)
		r.check(os.MkdirAll(dir, 0o700))
		for name, text := range volumes[mount.Name] {
			r.check(os.WriteFile(filepath.Join(dir, name), []byte(local.Replace(text)), 0o440))
		}
	}
	for _, arg := range p.Args {
		p.args = append(p.args, local.Replace(arg))
	}
	return p
}

func (r release) awaitProbe(p pod, probe httpProbe) {
	for _, port := range p.Ports {
		if port.Name == probe.HTTPGet.Port {
			r.awaitAnswer(fmt.Sprintf("http://%s:%d%s", p.ip, port.ContainerPort, probe.HTTPGet.Path), http.StatusOK, "ok")
			return
		}
	}
	r.Fatalf("the probe %+v names no port of its container", probe)
}

func TestChartsContainersRunAJob(t *testing.T) {
	long(t)
	requireProgram(t, "helm")
	if goruntime.GOOS != "linux" {
		t.Skip("each pod needs its own address on loopback")
	}
	t.Parallel()
	port := freePorts(2)
	r := newRelease(t, fmt.Sprintf("image=mulligan,addedNodes=1,port=%d,metricsPort=%d,job.args={coloring,grid:12}", port, port+1))
	nodes, job := r.objects["StatefulSet/prod-node"], r.objects["Job/prod-job"]
	spread := nodes.Spec.Template.Spec.TopologySpreadConstraints
	if len(spread) != 1 || spread[0].TopologyKey != "topology.kubernetes.io/zone" || r.objects["PodDisruptionBudget/prod-node"].Spec.MaxUnavailable != 1 {
		t.Errorf("the nodes are not spread over zones, or have no disruption budget: %+v", r.objects)
	}

	var servers []pod
	for _, set := range []manifest{nodes, r.objects["StatefulSet/prod-coordinator"]} {
		for i := range set.Spec.Replicas {
			servers = append(servers, r.schedule(set, i))
			r.startWith(servers[len(servers)-1].args)
		}
	}
	for _, server := range servers {
		r.awaitProbe(server, server.LivenessProbe)
		r.awaitProbe(server, server.ReadinessProbe)
	}

	var processes []*exec.Cmd
	for i := range job.Spec.Parallelism {
		processes = append(processes, r.startWith(r.schedule(job, i).args))
	}
	for _, process := range processes {
		r.check(process.Wait())
	}
	if len(servers) != 5 || len(processes) != 3 {
		t.Errorf("%d servers and %d processes ran", len(servers), len(processes))
	}

	// A pod that is started again after the others have finished does not wait for them.
	late := slices.Concat(r.schedule(job, 0).args, []string{"--json", "--timeout=20s"})
	if said := r.output("mulligan", late...); !strings.Contains(said, `"tasks_earlier":144`) {
		t.Errorf("the late process said %s", said)
	}
}
