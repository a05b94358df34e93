package wire

// HeaderCopies is in the replies of a daemon that keeps copies, and so acts on a report of damage.
const HeaderCopies = "Shuffle-Copies"

// The calls about copies that a fetcher makes. Each is a signed POST with the application's
// id in the parameter app, and the body {"dag": N, "name": MAP}.
const (
	// RouteHolders replies with {"holders": [ADDRESS, …]}.
	RouteHolders = "/shuffled/v1/holders"
	// RouteSuspect replies once the daemon has checked the output against its digests.
	RouteSuspect = "/shuffled/v1/suspect"
)
