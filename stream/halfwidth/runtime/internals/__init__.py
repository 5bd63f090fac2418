"""Everything that touches the private parts of Faust and aiokafka. Both are pinned, and a test watches them."""
