"""What users write and read: experiments, events and results. `schemas/` is made from these types."""
