// Package admin is the front end on the Unix socket in the state directory.
// The permissions of the directory and the socket are its only authentication.
package admin

import (
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"runtime/debug"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/adminsock"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/cleanup"
	"github.com/shuffle/shuffle/shuffled/internal/routes"
)

const (
	maxBody     = 1 << 20
	callTimeout = time.Minute
)

// Version returns the version that the Go toolchain stamped into this program.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// NewServer returns the server for the socket.
func NewServer(registry *apps.Registry, cleaner *cleanup.Cleaner, status func() control.Status, disks func() []control.DiskStatus, logger *slog.Logger) *http.Server {
	h := handler{registry: registry, cleaner: cleaner}
	mux := http.NewServeMux()
	mux.HandleFunc("PUT "+adminsock.AppsRoute, h.addApp)
	mux.HandleFunc("DELETE "+adminsock.AppsRoute, h.removeApp)
	mux.HandleFunc("GET "+adminsock.AppsRoute, h.listApps)
	mux.HandleFunc("GET "+adminsock.StatusRoute, func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, status()) })
	mux.HandleFunc("GET "+adminsock.DisksRoute, func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, disks()) })
	for _, route := range routes.All {
		mux.HandleFunc("POST "+route, h.manageFiles)
	}
	return &http.Server{
		Handler:      http.MaxBytesHandler(mux, maxBody),
		ReadTimeout:  callTimeout,
		WriteTimeout: callTimeout,
		ErrorLog:     slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
}

type handler struct {
	registry *apps.Registry
	cleaner  *cleanup.Cleaner
}

func (h handler) addApp(w http.ResponseWriter, r *http.Request) {
	var app control.App
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields() // A newer client must not believe that we honoured them.
	if err := decoder.Decode(&app); err != nil {
		http.Error(w, "malformed registration: "+err.Error(), http.StatusBadRequest)
		return
	}
	if err := h.registry.Add(app); err != nil {
		http.Error(w, err.Error(), http.StatusUnprocessableEntity)
	}
}

func (h handler) removeApp(w http.ResponseWriter, r *http.Request) {
	if err := h.registry.Remove(r.URL.Query().Get("id")); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

func (h handler) manageFiles(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	id := r.URL.Query().Get("app")
	status, reply := h.cleaner.Answer(r.URL.Path, id, h.registry.Get([]byte(id)), body)
	w.WriteHeader(status)
	_, _ = w.Write(reply) // It fails only if the client has left.
}

func (h handler) listApps(w http.ResponseWriter, _ *http.Request) {
	list := []control.App{}
	for _, app := range h.registry.List() {
		list = append(list, control.App{ID: app.ID, User: app.User, MemoryOnly: app.MemoryOnly, Lease: app.Lease()})
	}
	writeJSON(w, list)
}

func writeJSON(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // It fails only if the client has left.
}
