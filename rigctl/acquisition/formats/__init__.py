"""What MNE's readers need to be told, or leave undone, for each kind of file."""
