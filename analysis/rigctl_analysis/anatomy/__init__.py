"""From the head frame to a person's MRI, to standard spaces and to atlases. Metres throughout."""
