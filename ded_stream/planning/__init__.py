"""What a rig will achieve on a scene, before anything is measured. See docs/planning.md."""
