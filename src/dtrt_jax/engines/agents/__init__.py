"""The agents engine: every agent's opinion, one random-agent update per step."""
