"""From packets of events to the two counts of each phase bin, over windows."""
