"""What the resolver remembers: answers, failures, delegations and finished replies."""
