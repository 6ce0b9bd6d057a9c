"""What is computed: a job as frozen dataclasses, with its units and limits, and the wording of messages."""
