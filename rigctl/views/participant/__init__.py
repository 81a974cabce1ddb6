"""The participant's screen, keys and masking noise. PsychoPy is imported only in the screen's process."""
