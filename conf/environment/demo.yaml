# The look-ups of +experiment=demo_tools.
_target_: rredcot.demo.trail.Pages
