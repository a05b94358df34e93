package server

import "github.com/shuffle/shuffle/shuffled/internal/store"

// Store lets a test tie up a disk.
func (s *Server) Store() *store.Store { return s.store }
