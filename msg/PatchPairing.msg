# The claim that a scene patch is a sighting of a model patch. Where their kinds differ, the
# smaller feature lies in the larger: a point or a line in a plane, a point on a line.

SurfacePatch model      # In the model's frame.
SurfacePatch scene      # In the frame of the array's header.
float64 slide_variance  # m^2. Of the scene point's offset from the model point, within the plane
                        # or along the axis. 0: it may lie anywhere.
uint16 alternative      # Pairings with the same number form one complete reading of the scene.
                        # 0 is the preferred one; the others fit as well, and become rival poses.
